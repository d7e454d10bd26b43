"""Which resistances the data reach, and a warning where the controls leave nothing to reach."""

from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv._call import warn
from pynpiv._errors import ExtrapolationWarning, IdentificationError
from pynpiv._frames.rounding import nearest
from pynpiv._methods.treatment.propensity import Propensity
from pynpiv._results.curves.questions import TRIM
from pynpiv._results.treatments.fit import MarginReached
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._sample.constant_levels import constant_levels
from pynpiv._typing import Array

#: The bins of the propensities' histogram, over (0, 1).
BINS = 50
#: The tails are left out only if the other rows keep this share of the instruments' variance.
LEAST_KEPT = 0.1
#: A row's arm is certain if, whatever the instruments are, its chance of the other arm is below
#: this share of everyone's.
CERTAIN = 2e-3
#: That is warned of if it holds for this share of the rows.
WARNED_SHARE = 0.005


def reach_of(sample: Sample, propensity: Propensity, p: Columns) -> MarginReached:
    """p gives each row's propensity.

    The instruments are set low and high for everyone by giving each row the surprise of a donor:
    the part of the donor's instruments that the controls do not predict.
    """
    rows = sample.subsample
    columns = propensity.index.columns(rows)
    Z = columns @ propensity.layout.pick("instruments")
    given = columns @ propensity.layout.pick("constant", "controls", "level means")
    expected = given @ np.linalg.lstsq(rows.weighted(given, 0.5), rows.weighted(Z, 0.5), 1e-10)[0]
    expected = expected.clip(Z.min(axis=0), Z.max(axis=0))
    surprises = Z - expected
    # Donors are ranked at the controls' means, so that their own controls have no say.
    typical = replace(rows, controls=0 * rows.controls)
    shifts = propensity.index_at(typical, surprises) - propensity.index_at(typical, 0 * surprises)
    # A rare instrument, such as a twin birth, would be trimmed away with the tails.
    kept = shifts.clip(*shifts[_at_quantiles(shifts, rows.weights, TRIM)])
    trim = TRIM if kept.var() > LEAST_KEPT * shifts.var() else 0.0
    low, high = p(rows)[_at_quantiles(p(rows), rows.weights, trim)].tolist()
    donated = (expected + donor for donor in surprises[_at_quantiles(shifts, rows.weights, trim)])
    indexes = (propensity.index_at(rows, _occurring(item, Z)) for item in donated)
    least, most = map(propensity.probability, indexes)
    if not high - low > 1e-9:
        raise IdentificationError(
            f"The instruments do not move the share with {sample.regressors[0].name!r} at all, so "
            "they identify no effect. Find stronger instruments."
        )
    share = np.average(rows.X[:, 0], weights=rows.weights)
    _warn_of_certainty(sample, (most < CERTAIN * share) | (1 - least < CERTAIN * (1 - share)))
    return MarginReached(
        low=low,
        high=high,
        share=1 - 2 * trim,
        least=float(np.average(least, weights=rows.weights)),
        most=float(np.average(most, weights=rows.weights)),
        histogram=sample.total(partial(_histogram, p), "Propensity", 4) / sample.nobs,
    )


def _occurring(wanted: Array, Z: Array) -> Array:
    """In each column, the nearest values that Z has, so that a binary instrument stays binary."""
    return np.array([nearest(x, np.unique(z)) for x, z in zip(wanted.T, Z.T, strict=True)]).T


def _at_quantiles(values: Array, weights: Array, trim: float) -> Array:
    """The positions of the weighted quantiles that leave out a share at each end."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    positions = np.searchsorted(cumulative, np.array([trim, 1 - trim]) * cumulative[-1])
    return order[positions]


def _histogram(p: Columns, rows: Rows) -> Array:
    cells = (p(rows) * BINS).astype(np.intp) + BINS * rows.X[:, 0].astype(np.intp)
    return np.bincount(cells, rows.weights, 2 * BINS).reshape(2, BINS)


def _treatment_and_categories(rows: Rows) -> tuple[Array, Array]:
    assert rows.categories is not None
    return rows.X[:, 0], rows.categories


def _warn_of_certainty(sample: Sample, is_certain: Array) -> None:
    name = sample.regressors[0].name
    advice = (
        "Such rows are seen only treated or only untreated, so their effect is extrapolated from "
        "the others. Leave them out with subset=, or merge rare categories."
    )
    shares = constant_levels(sample, sample.categories, _treatment_and_categories, (0.0, 1.0))
    if levels := [level for level, share in shares.items() if share >= WARNED_SHARE]:
        where = ", or where ".join(levels[:5]) + ", or in further levels" * (len(levels) > 5)
        warn(f"The treatment {name!r} never varies where {where}. {advice}", ExtrapolationWarning)
        return
    rows = sample.subsample
    share = np.average(is_certain, weights=rows.weights)
    if share < WARNED_SHARE:
        return
    culprit = "The absorbed effects"
    if sample.control_names:
        controls = rows.controls @ np.linalg.inv(sample.control_whitener)
        sizes = np.maximum(controls.std(axis=0), np.finfo(float).tiny)
        gaps = np.abs(controls[is_certain]).mean(axis=0) / sizes
        subject = "The absorbed effects and the controls" if sample.effect_names else "The controls"
        culprit = f"{subject}, above all {sample.control_names[gaps.argmax()]!r},"
    warn(
        f"{culprit} put the propensity of {name!r} at 0 or 1 for {share:.1%} of the rows, whatever "
        f"the instruments are. {advice}",
        ExtrapolationWarning,
    )
