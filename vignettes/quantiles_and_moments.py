"""Quartile Engel curves, and a parametric Engel curve as a conditional moment model."""

import numpy as np
from plotting import save

from pynpiv import compare, conditional_moments, load_engel95, vmm_iv

households = load_engel95()
grid = {"logexp": np.linspace(4.75, 6.25, 200)}

quartiles = compare(
    {
        name: vmm_iv("food ~ logexp | logwages", households, grid, quantile=p, subset="nkids == 1")
        for name, p in {"Upper quartile": 0.75, "Median": 0.5, "Lower quartile": 0.25}.items()
    }
)
print(quartiles)
save(quartiles.plot(), "quartiles")


def residual(theta, data):
    """Food's share is logistic in expenditure per equivalent adult; children scale that down."""
    level, slope, log_scale = theta
    index = level + slope * (data["logexp"] - 5.5 - log_scale * data["nkids"])
    return data["food"] - 1 / (1 + np.exp(-index))


start = {"level": -1.0, "slope": -0.5, "log_scale": 0.0}
model = conditional_moments(residual, start, households, ["logwages", "nkids"])
print(model.summary())
scale = model.delta(lambda theta: np.exp(theta[2]))
print(f"Engel's equivalence scale for children is {scale.estimate:.2f} (se {scale.se:.2f}).")
