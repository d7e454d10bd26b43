"""The spline fit of P-ISMD from sums over chunks, for rows that are not in memory."""

import itertools
import math
from functools import partial

import numpy as np

from pynpiv._bases.curves import Expansion
from pynpiv._bases.pairwise import Pairwise
from pynpiv._inference.estimands import Slope
from pynpiv._inference.means import Mean, gradient, influence_of, with_error
from pynpiv._inference.scores import Scores, dense
from pynpiv._linalg import correlation_axes
from pynpiv._methods.average_derivative.design import Sieves, checked_bases, require_identified
from pynpiv._methods.average_derivative.problem import AverageProblem, Criterion
from pynpiv._sample import Net, Rows, Sample, gram_of
from pynpiv._typing import Array, Derivative


def streamed_fit(
    sample: Sample, sieves: Sieves, derivative: Derivative
) -> tuple[Pairwise, Array, Scores, int, Mean]:
    """The basis, the standardised coefficients, their scores, K, and the average.

    The fit depends on the rows only through their products. So a few made-up rows with the same
    products stand in for them.
    """
    basis, instruments = checked_bases(sample, sieves)
    ncontrols = len(sample.control_names)
    sizes = [basis.size, 1 + basis.coordinates.size, instruments.size]
    ends = np.cumsum([1, *sizes])
    scale = sample.y_scale
    width = int(ends[-1]) + ncontrols
    nu, linear, B = (np.r_[a:b, ends[-1] : width] for a, b in itertools.pairwise(ends))
    raw = partial(_columns, basis, instruments, sample.y_mean, scale)
    columns = Net.of(sample, raw, width, controls=False)
    gram, F = sample.together(
        partial(sample.total, partial(gram_of, columns), "Fitting", 4 * width),
        partial(gradient, sample, slope := Slope(*derivative), basis),
    )
    size, values, vectors = correlation_axes(gram / sample.nobs, 1e-14)
    count = len(values)
    made = math.sqrt(count) * (vectors * np.sqrt(values)).T * size
    problem = AverageProblem(
        X=made[:, :0],
        W=made[:, :0],
        y=made[:, 0],
        w=np.ones(count),
        a=np.ones(count),
        nu=made[:, nu],
        dnu=np.tile(np.pad(F, (0, ncontrols)), (count, 1)),
        linear=made[:, linear],
        instruments=made[:, B],
        shrinkage=sieves.spline.shrinkage * count / sample.nobs,
        within=np.asarray,
    )
    require_identified(sample, problem, basis.size, derivative)
    criterion = Criterion(problem, problem.w)
    unit = np.where(size[B] > 0, size[B], 1.0)
    c = criterion.spline_fit()
    to_Q = np.linalg.lstsq(made[:, B] / unit, problem.Q, 1e-6)[0] / unit[:, None]
    scores = Scores(
        criterion.S @ to_Q.T / sample.nobs,
        dense(lambda rows: columns(rows)[:, B]),
        lambda rows: columns(rows)[:, np.append(0, nu)] @ np.append(scale, -scale * c),
        dense(lambda rows: columns(rows)[:, nu]),
        4 * width,
    )
    of_curve = scale * c[: basis.size]
    mean = float(F @ of_curve)
    # Under shrinkage the scores do not quite sum to zero, and the influence is centred.
    left = criterion.S @ problem.moments(problem.y - problem.nu @ c)
    centre = mean + scale * float(F @ left[: basis.size])
    influence = influence_of(sample, slope, Expansion(basis, of_curve), scores, F, centre)
    return basis, c, scores, problem.Q.shape[1], with_error(sample, mean, influence)


def _columns(
    basis: Pairwise, instruments: Pairwise, mean: float, scale: float, rows: Rows
) -> Array:
    linear = np.ones(len(rows)), basis.coordinates(rows.X)
    nu = basis.matrix(rows.X).toarray()
    B = instruments.matrix(rows.W).toarray()
    return np.column_stack([(rows.y - mean) / scale, nu, *linear, B, rows.controls])
