"""The average slope in a skewed regressor.

A curve is tuned over the whole range, most of which is then the tail. It smooths over the short
stretch that holds most of the rows, and so most of the average.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv._bases.curves import Expansion
from pynpiv._bases.roughness import jumps
from pynpiv._inference.average import Average, plug_in, slope_sums, widened
from pynpiv._inference.covariance import covariance_of, degrees_of_freedom
from pynpiv._sample import Sample
from pynpiv._sieves.penalised import Prior, penalised_fit
from pynpiv._sieves.reference import ReferenceSieve
from pynpiv._typing import Derivative

#: That of a lognormal whose logarithm has a standard deviation of 0.55.
SKEWNESS = 2.0
#: With fewer values the slope at each is a matter of interpolation, which finer knots only blur.
LEAST_VALUES = 30
PRIOR = Prior(jumps, undersmoothing=10.0, amplitude=1.0)


def is_skewed(sample: Sample, derivative: Derivative | None) -> bool:
    """With over two regressors, the rows would not bear a finer fit."""
    if derivative is None or derivative.order > 1 or len(sample.regressors) > 2:
        return False
    item, x = sample.regressors[derivative.column], sample.subsample.X[:, derivative.column]
    z = (x - x.mean()) / (x.std() or 1.0)
    return (item.distinct or np.inf) >= LEAST_VALUES and abs(float(np.mean(z * z * z))) > SKEWNESS


def finer_average(reference: ReferenceSieve, derivative: Derivative, alpha: float) -> Average:
    """That of a lightly penalised fit with knots at the quantiles, allowing for its bias."""
    sample, level = reference.sample, replace(reference, toward=1.0).level()[0]
    solution, scores, covariance = penalised_fit(sample, level, sample.y_mean, PRIOR)
    curve, J = Expansion(level.Psi, solution.spline_part(solution.coefficients)), level.Psi.size
    average = plug_in(sample, curve, curve, level.Psi, scores, derivative, alpha)
    F = sample.total(partial(slope_sums, level.Psi, derivative), "Averaging") / sample.nobs
    bias = F @ (covariance - covariance_of(sample, scores))[:J, :J] @ F
    return widened(average, max(float(bias), 0.0), degrees_of_freedom(sample, scores))
