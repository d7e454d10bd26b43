"""What a summary has to say of a fit, in plain words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pynpiv._inference.contradiction import contradicts
from pynpiv._inference.estimate import Estimate
from pynpiv._instruments.records import LinearFits
from pynpiv._results.evaluation import Evaluation
from pynpiv._results.fit import Fit
from pynpiv._results.tables import number
from pynpiv._sample import Sample
from pynpiv._typing import Array


def remarks(
    sample: Sample,
    fit: Fit,
    effects: Mapping[str, Estimate],
    linear: LinearFits | None,
    bands: tuple[Evaluation, Evaluation | None],
    X: Array,
) -> list[str]:
    notes, average = [], fit.average.get().estimate
    if linear and fit.diagnostics and (implied := fit.diagnostics.implied.at_hand()) is not None:
        notes.append(_gap(average, linear.tsls, implied))
    if _defies_the_data(bands[0], average):
        notes.append(
            "The constrained fit lies outside the unconstrained fit's band or interval, so the "
            "data speak against the constraint. Check its direction."
        )
    if unknown := [name for name, item in effects.items() if np.isnan(item.estimate)]:
        notes.append(
            f"{unknown[0]} has no average effect, since some combination of the categories never "
            "occurs. Use contrast() on those that do."
        )
    if _is_contradicted(*bands, X):
        notes.append("A finer fit contradicts this band, so it is likely to miss the true curve.")
    return [*notes, *filter(None, [_caveat(fit)]), *_notes(sample, fit)]


def _caveat(fit: Fit) -> str | None:
    """What a band leaves out, and what to type for one that does not."""
    if fit.band is None:
        unable = fit.controls.covariance is None or fit.band_name != "plain"
        return None if unable else 'With band="plain" a network has no standard errors or bands.'
    if fit.derivative is None or not (fit.ucb_h or fit.ucb_deriv):
        return None
    return {
        "CCK": 'The CCK band omits undetected bias. Use band="bias-aware" or band="robust".',
        "fixed J": 'The band omits the bias of too small a J. Use band="bias-aware".',
        "plain": 'The plain band omits the bias from smoothing. Use band="robust".',
    }.get(fit.band_name)


def _gap(average: Any, tsls: Any, implied: float) -> str:
    """Why the average slope lies far from that of 2SLS."""
    if average.se and abs(average.estimate - tsls.estimate) < 2 * average.se:
        return "The average slope is too noisy to be told from that of 2SLS."
    note = "The average slope differs from that of 2SLS, which weighs the slope by where the "
    note += f"instruments move the regressor. On the fitted curve 2SLS would give {number(implied)}"
    if abs(implied - tsls.estimate) < abs(average.estimate - tsls.estimate) / 2:
        return note + ", so the curve's bends account for the gap: see its plot."
    return note + ", so bends do not account for the gap, and either fit may be biased."


def _defies_the_data(level: Evaluation, average: Any) -> bool:
    if not level.fit.is_constrained:
        return False
    if average is not None and not average.lower <= average.estimate <= average.upper:
        return True
    if level.lower is None or level.upper is None:
        return False
    return bool(((level.estimate < level.lower) | (level.estimate > level.upper)).any())


def _is_contradicted(level: Evaluation, slope: Evaluation | None, X: Array) -> bool:
    fit = level.fit
    if fit.band is None or not fit.rivals or not len(X):
        return False
    own = next(item for item in fit.band.processes if item.curve is fit.free)
    bands = [(item.derivative, item.cv) for item in (level, slope) if item and item.cv is not None]
    return contradicts(own, fit.rivals, X, bands)


def _notes(sample: Sample, fit: Fit) -> list[str]:
    notes = []
    held = ["controls"] * bool(sample.control_names) + ["effects"] * bool(sample.effect_names)
    if held:
        notes.append(f"h is the curve at the sample means of the {' and '.join(held)}.")
    if fit.derivative is None:
        notes.append("All the regressors are categories, so h has no derivative.")
    for option, name in (("ucb_h", "h"), ("ucb_deriv", "the derivative")):
        if not getattr(fit, option):
            notes.append(f"There is no band for {name}, because {option}=False.")
    if fit.is_constrained:
        notes.append("Standard errors, intervals and bands are those of the unconstrained fit.")
    if fit.free is not None:
        errors = fit.free.values_and_errors(sample.preview.X[:1000])[1]
        if np.median(errors) < 1e-9 * sample.y_scale:
            notes.append("The fit is exact, so its standard errors are only rounding error.")
    return notes
