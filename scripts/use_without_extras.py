"""Runs, summarises and plots every estimator that needs no extra. `check-install` calls it."""

import importlib.util
from pathlib import Path

import pynpiv

package = Path(pynpiv.__file__).parent
assert "site-packages" in package.parts
assert (package / "py.typed").exists()
assert not any(importlib.util.find_spec(extra) for extra in ("torch", "dask"))

data, formula = pynpiv.load_engel95(), "food ~ logexp | logwages"
estimators = pynpiv.npiv, pynpiv.average_derivative, pynpiv.smoothing_spline_iv, pynpiv.vmm_iv
fits = [estimator(formula, data) for estimator in estimators]
for result in [*fits, pynpiv.compare(fits)]:
    result.plot().figure.savefig("figure.png")
for fit in fits:
    assert fit.avg_deriv.upper < 0
    assert "logexp" in fit.summary().as_latex()
for comparator in (pynpiv.tikhonov_iv, pynpiv.series_iv):
    assert comparator(formula, data).avg_deriv.estimate < 0
line = pynpiv.conditional_moments(
    lambda t, d: d.food - t[0] - t[1] * d.logexp, [0, 0], data, "logwages"
)
assert "theta[1]" in line.summary().as_html()

try:
    pynpiv.average_derivative(formula, data, sieve="ann")
except ImportError as error:
    assert "pip install torch" in str(error)
else:
    raise AssertionError("A neural sieve ran without torch.")
print(f"pynpiv {pynpiv.__version__} works as installed.")
