"""The one covariance of scores: of any kind of errors, and with any correction."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pynpiv._bases.local import LocalMatrix
from pynpiv._errors import DataError
from pynpiv._frames.chunks import GroupSums, codes_and_positions
from pynpiv._inference.leverage import corrected, counts_the_effects, parameters
from pynpiv._inference.scores import Scores
from pynpiv._linalg import eigen, inverse_root, slices
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array


def covariance_of(sample: Sample, *stack: Scores, plain: Array | None = None) -> Array:
    """The joint covariance of several sets of estimates, with the sample's correction.

    `plain` is their uncorrected covariance, if that is at hand.
    """
    if plain is None or sample.errors.counts_leverage:
        plain = _summed(sample, stack, sample.errors.counts_leverage)
    factors = [math.sqrt(_factor(sample, item)) for item in stack]
    # Long lags lose a share 1 / blocks of the variance to the fit, and as much to their weights.
    scale = np.repeat(factors, [len(item.S) for item in stack]) / (1 - 1 / sample.errors.blocks)
    return (plain + plain.T) / 2 * np.outer(scale, scale)


def variances_of(sample: Sample, scores: Scores) -> Array:
    """The variance of each estimate, as `covariance_of` would give it for that one alone."""
    plain = np.diag(_summed(sample, [scores], sample.errors.counts_leverage, apart=True))
    return plain * _factor(sample, scores) / (1 - 1 / sample.errors.blocks) ** 2


def covariance_blocks(sample: Sample, stack: list[Scores]) -> list[Array]:
    """The covariance of each set of estimates, from one pass where that can be."""
    if (
        sample.errors.can_be_negative
    ):  # negative eigenvalues must not leak from one block into another
        return [covariance_of(sample, item) for item in stack]
    V = covariance_of(sample, *stack)
    return [V[at, at] for at in slices(len(item.S) for item in stack)]


def with_and_without_correction(sample: Sample, stack: list[Scores]) -> list[list[Array]]:
    """`covariance_blocks` with the sample's correction, and with none. A factor takes no pass."""
    plain = partial(covariance_blocks, sample.without_correction(), stack)
    if sample.errors.counts_leverage:
        return sample.together(partial(covariance_blocks, sample, stack), plain)
    blocks = plain()
    pairs = zip(stack, blocks, strict=True)
    return [
        sample.together(*(partial(covariance_of, sample, s, plain=V) for s, V in pairs)),
        blocks,
    ]


def uncorrected(sample: Sample, *stack: Scores) -> Array:
    return _summed(sample, stack, leverage=False)


def is_corrected(sample: Sample) -> bool:
    """Whether `covariance_of` differs from `uncorrected`."""
    errors = sample.errors
    has_effects = bool(sample.effects and sample.effects.unnested)
    is_charged = errors.small_sample == "auto" and (has_effects or errors.lost_share > 0)
    is_scaled = errors.small_sample == "stata" or is_charged or errors.blocks < math.inf
    return errors.counts_leverage or is_scaled


def residual_dof(sample: Sample, scores: Scores) -> float:
    """n - k, where k counts the coefficients, and the effects that no cluster contains."""
    return _remaining(sample, parameters(sample, scores))


def _factor(sample: Sample, scores: Scores) -> float:
    n = sample.nobs
    G = min(sample.errors.units)
    asked = sample.errors.small_sample
    if asked == "stata":  # for single rows this is n / (n - k)
        return G / (G - 1) * (n - 1) / residual_dof(sample, scores)
    if asked == "none" or (sample.errors.counts_leverage and counts_the_effects(sample)):
        return 1.0
    return n / _remaining(
        sample, 0 if sample.errors.counts_leverage else n * sample.errors.lost_share
    )


def _remaining(sample: Sample, coefficients: float) -> float:
    taken = coefficients
    if effects := sample.effects:
        is_stata = sample.errors.small_sample == "stata"
        taken += effects.unnested_as_listed if is_stata else effects.unnested
    if sample.nobs - taken < 1:
        raise DataError(f"There are too few rows: {sample.nobs:,} for {taken:,.0f} parameters.")
    return sample.nobs - taken


def _summed(sample: Sample, stack: Sequence[Scores], leverage: bool, apart: bool = False) -> Array:
    if (
        not (leverage or sample.errors.is_grouped)
        and len(stack) == 1
        and _is_sparse(sample, stack[0])
    ):
        S = stack[0].S
        work = partial(_squares, stack[0].without_parents())
        return S @ (sample.total(work, "Errors", stack[0].width) @ S.T)
    light = [item.without_parents() for item in stack]
    by_way = [light] * len(sample.errors.units)
    for way in range(len(by_way)):
        if leverage and sample.errors.counts_leverage_in(way):
            by_way[way] = [corrected(sample, item, way) for item in stack]
    width = max(sum(len(item.S) for item in stack), *(item.width for item in stack))
    width += sum(sample.effect_sizes) * (leverage and counts_the_effects(sample))
    work = partial(_shares, light, by_way, _cell_radix(sample))
    shares = sample.total(work, "Errors", width)
    V, fallbacks = sample.errors.summed(shares)
    if not fallbacks:
        return V
    if apart:
        return np.where(V > 0, V, np.max(fallbacks, axis=0))
    if sample.effects is not None and len(V) > 1:
        constant = sample.total(partial(_fit_of_a_constant, light), "Errors", width)
        V = _slopes_first(V, constant)
    V = _clipped(V)
    # With nothing left, zero would claim certainty. The largest of the simpler ones is safer.
    return V if V.any() else max(fallbacks, key=np.trace)


def _is_sparse(sample: Sample, scores: Scores) -> bool:
    """Whether a row has so few features that it pays to sum their squares before applying S."""
    if not scores.is_simple or len(scores.S) < 16:
        return False
    features = scores.features(sample.preview[:1])
    return not features.is_dense and len(features.columns) ** 2 <= 2 * len(scores.S)


def _squares(scores: Scores, rows: Rows) -> Any:
    return scores.features(rows).squares(rows.weighted(scores.residuals(rows)) ** 2).tocsr()


def _clipped(V: Array) -> Array:
    values, vectors = eigen(V)
    return (vectors * values.clip(0)) @ vectors.T


def _slopes_first(V: Array, constant: Array) -> Array:
    """Mend the variance of the curve's level without touching that of its shape.

    Absorbed effects leave the level almost none, so it often comes out negative.
    """
    if np.linalg.norm(constant) < 1e-6:
        return V
    Q = np.linalg.qr(constant[:, None], "complete")[0]
    turned = Q.T @ V @ Q
    shape = _clipped(turned[1:, 1:])
    level = max(turned[0, 0], 0.0)
    root = inverse_root(shape, 1e-12)
    z = turned[0, 1:] @ root
    cross = shape @ root @ z * min(1.0, math.sqrt(level) / max(math.hypot(*z), 1e-150))
    return Q @ np.block([[level, cross], [cross[:, None], shape]]) @ Q.T


def _cell_radix(sample: Sample) -> int | None:
    """What numbers the cells of two ways of clustering, unless each is known to be one row."""
    if len(sample.errors.units) < 2:
        return None
    if sample.in_memory:
        cells = np.asarray(sample.rows.clusters) * sample.errors.units[1] + sample.rows.second
        if len(np.unique(cells)) == len(cells):
            return None
    return sample.errors.units[1]


def _shares(
    plain: Sequence[Scores], by_way: list[list[Scores]], radix: int | None, rows: Rows
) -> Any:
    """One chunk's part: for each way, and then for the cells of two."""
    ways = rows.clusters, rows.second
    shares = [_share(stack, rows, units) for stack, units in zip(by_way, ways, strict=False)]
    if len(by_way) == 2:
        cells = radix and np.asarray(rows.clusters) * radix + rows.second
        shares.append(_share(plain, rows, cells))
    return tuple(shares)


def _share(stack: Sequence[Scores], rows: Rows, units: Any) -> Any:
    if units is None:
        scores = np.hstack([item.at(rows) for item in stack]) if stack[1:] else stack[0].at(rows)
        return scores.T @ scores
    codes, position = codes_and_positions(units)
    members = LocalMatrix.indicators(position, len(codes))
    return GroupSums(codes, np.hstack([item.by_group(rows, members) for item in stack]))


def _fit_of_a_constant(stack: Sequence[Scores], rows: Rows) -> Array:
    return np.concatenate([rows.weights @ item.loadings(rows) for item in stack])
