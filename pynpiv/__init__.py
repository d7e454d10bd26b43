"""Nonparametric instrumental variables: curves, uniform bands and average derivatives."""

from pynpiv import _legacy, simulate
from pynpiv._bases.gsl import gsl_bs
from pynpiv._datasets import load_engel95
from pynpiv._errors import (
    ConvergenceWarning,
    DataError,
    ExtrapolationWarning,
    FormulaError,
    IdentificationError,
    MissingDataWarning,
    NPIVError,
    NPIVWarning,
    WeakInstrumentWarning,
)
from pynpiv._inference.estimate import Estimate
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.records import FirstStage, LinearFits
from pynpiv._methods.average_derivative.api import average_derivative
from pynpiv._methods.average_derivative.tuning import NeuralSieve, SplineSieve
from pynpiv._methods.bounds.api import bounds
from pynpiv._methods.control_function.api import control_function
from pynpiv._methods.moments.api import conditional_moments
from pynpiv._methods.series.api import series_iv
from pynpiv._methods.sieve.api import npiv, npiv_choose_J
from pynpiv._methods.sieve.tuning import JChoice
from pynpiv._methods.smoothing_spline.api import smoothing_spline_iv
from pynpiv._methods.tikhonov.api import tikhonov_iv
from pynpiv._methods.treatment.api import marginal_treatment_effect
from pynpiv._methods.vmm.api import vmm_iv
from pynpiv._results.bounds.result import BoundsResult
from pynpiv._results.curves.result import NPIVResult
from pynpiv._results.moment_result import MomentResult
from pynpiv._results.tables.comparison import Comparison, compare
from pynpiv._results.tables.text import Summary
from pynpiv._results.treatments.result import TreatmentResult
from pynpiv._version import __version__ as __version__

_legacy.install(globals())

__all__ = [
    "BoundsResult",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "Estimate",
    "ExtrapolationWarning",
    "FirstStage",
    "FormulaError",
    "IdentificationError",
    "JChoice",
    "LinearFits",
    "MissingDataWarning",
    "MomentResult",
    "NPIVError",
    "NPIVResult",
    "NPIVWarning",
    "NeuralSieve",
    "ShapeTest",
    "SplineSieve",
    "Summary",
    "TreatmentResult",
    "WeakInstrumentWarning",
    "average_derivative",
    "bounds",
    "compare",
    "conditional_moments",
    "control_function",
    "gsl_bs",
    "load_engel95",
    "marginal_treatment_effect",
    "npiv",
    "npiv_choose_J",
    "series_iv",
    "simulate",
    "smoothing_spline_iv",
    "tikhonov_iv",
    "vmm_iv",
]
