"""One number with its standard error."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from pynpiv._storage.records import record
from pynpiv._typing import Array

COLUMNS = ("estimate", "se", "lower", "upper", "pvalue")


@record("Estimate")
class Estimate:
    """An estimate with its standard error, confidence interval and p-value.

    Attributes
    ----------
    estimate, se : float
        The estimate and its standard error. For a method without one, all the rest are None.
    lower, upper : float
        The ends of the interval, whose level is `1 - alpha`.
    pvalue : float
        For the two-sided test that the true value is zero.
    alpha : float
        One minus the level of the interval.

    Examples
    --------
    >>> from pynpiv import load_engel95, npiv
    >>> slope = npiv("food ~ logexp | logwages", load_engel95()).avg_deriv
    >>> slope.lower < slope.estimate < slope.upper < 0
    True
    """

    estimate: float
    se: float | None
    lower: float | None
    upper: float | None
    pvalue: float | None
    alpha: float

    def __repr__(self) -> str:
        shown = (f"{k}={v:.4g}" for k in COLUMNS if (v := getattr(self, k)) is not None)
        return f"Estimate({', '.join(shown)})"


def critical_value(alpha: float, dof: float) -> float:
    """The critical value of a two-sided t test, or of a normal one if `dof` is infinite."""
    return float(ndtri(1 - alpha / 2) if math.isinf(dof) else stdtrit(dof, 1 - alpha / 2))


def wald(
    estimate: float, se: float | None, alpha: float, dof: float, centre: float | None = None
) -> Estimate:
    """The interval and test. A constrained fit takes them about the free `centre`."""
    if se is None:
        return Estimate(float(estimate), None, None, None, None, alpha)
    centre = float(estimate if centre is None else centre)
    margin = critical_value(alpha, dof) * float(se)
    pvalue = float(centre == 0)
    if se != 0:
        t = -abs(centre) / se
        pvalue = float(2 * (ndtr(t) if math.isinf(dof) else stdtr(dof, t)))
    return Estimate(float(estimate), float(se), centre - margin, centre + margin, pvalue, alpha)


def at_level(item: Estimate, alpha: float, dof: float) -> Estimate:
    """The estimate with its interval stretched or shrunk to another level."""
    if item.lower is None or item.upper is None:
        return item
    centre = (item.lower + item.upper) / 2
    margin = (item.upper - centre) * critical_value(alpha, dof) / critical_value(item.alpha, dof)
    return replace(item, lower=centre - margin, upper=centre + margin, alpha=alpha)


def percentile_estimate(estimate: float, values: Array, alpha: float) -> Estimate:
    lower, upper = np.quantile(values, [alpha / 2, 1 - alpha / 2], method="hazen").tolist()
    beyond = min(np.count_nonzero(values <= 0), np.count_nonzero(values >= 0))
    pvalue = float(min(2 * (beyond + 1) / (len(values) + 1), 1))
    return Estimate(estimate, float(np.std(values, ddof=1)), lower, upper, pvalue, alpha)
