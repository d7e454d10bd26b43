"""The papers' simulation designs, with their true functions and parameters."""

from pynpiv._designs.curves import CurveDesign, derivative_design, sieve_design, spline_design
from pynpiv._designs.moments import (
    MomentDesign,
    heteroskedastic_iv,
    policy_learning,
    policy_regret,
    simple_iv,
)

__all__ = [
    "CurveDesign",
    "MomentDesign",
    "derivative_design",
    "heteroskedastic_iv",
    "policy_learning",
    "policy_regret",
    "sieve_design",
    "simple_iv",
    "spline_design",
]
