"""What goes into the summary of a fitted curve."""

from typing import Any

import numpy as np

from pynpiv._inference.contradiction import contradicts
from pynpiv._instruments.records import FirstStage
from pynpiv._results.evaluation import Evaluation
from pynpiv._results.fit import Fit
from pynpiv._results.labelled import Coefficients
from pynpiv._results.tables import Summary, Table, estimates_table, number, percent
from pynpiv._sample import Sample
from pynpiv._typing import Array


def summarise(
    sample: Sample, level: Evaluation, slope: Evaluation | None, where: str, X: Array
) -> Summary:
    """`where` names the evaluation points, and X are those at which the band is checked."""
    fit, report, has_errors = level.fit, level.fit.report, level.fit.controls.covariance is not None
    facts = [("Formula", sample.formula), *sample_facts(sample, has_errors)]
    tables = [Table(facts), Table([*report.details, *_band_facts(level, slope, where)])]
    if fit.first_stage is not None:
        tables.insert(1, Table(_first_stage_facts(fit.first_stage)))
    average = fit.average.get().estimate
    if fit.derivative is not None and average is not None:
        order = "" if fit.derivative.order == 1 else f" of order {fit.derivative.order}"
        name = f"{sample.regressors[fit.derivative.column].name} ({report.average})"
        rows = {name: average}
        if fit.linear is not None:
            rows |= {"  a line by 2SLS": fit.linear.tsls, "  a line by OLS": fit.linear.ols}
        table = estimates_table(f"Average derivative{order}", rows)
        tables.insert(0 if report.average_first else len(tables), table)
    if sample.control_names:
        estimates = Coefficients.of_controls(sample, fit).by_name(fit.alpha)
        tables.append(estimates_table("Controls", estimates))
    notes = [*report.notes, *_notes(sample, fit)]
    if fit.linear and fit.implied and (implied := fit.implied.get()) is not None:
        notes.append(_gap(average, fit.linear.tsls, implied))
    if _defies_the_data(level, average):
        notes.append(
            "The constrained fit lies outside the unconstrained fit's band or interval, so the "
            "data speak against the constraint. Check its direction."
        )
    if _is_contradicted(level, slope, X):
        notes.append("A finer fit contradicts this band, so it is likely to miss the true curve.")
    if caveat := _caveat(fit):
        notes.append(caveat)
    return Summary(report.method, tables, notes)


def sample_facts(sample: Sample, has_errors: bool = True) -> list[tuple[str, str]]:
    causes = {
        "dropped for missing values": sample.nmissing,
        "dropped for zero weight": sample.nweightless,
        "dropped as singletons": sample.nsingletons,
    }
    dropped = "; ".join(f"{count:,} {why}" for why, count in causes.items() if count)
    facts = [("Observations", f"{sample.nobs:,}" + (f" ({dropped})" if dropped else ""))]
    if sample.weights_name is not None:
        facts.append(("Weights", sample.weights_name))
    if sample.effect_names:
        effects = zip(sample.effect_names, sample.effect_sizes, strict=True)
        facts.append(("Absorbed", ", ".join(f"{name} ({size:,} levels)" for name, size in effects)))
    return [*facts, ("Standard errors", _errors(sample) if has_errors else "none")]


def _errors(sample: Sample) -> str:
    kind, counts = "heteroskedasticity-consistent", " and ".join(f"{k:,}" for k in sample.units)
    if sample.errors.lags is not None:
        kind = f"HAC ({sample.cluster_name}; {counts} periods, {sample.errors.lags} lags)"
    elif sample.nclusters is not None:
        kind = f"clustered ({sample.cluster_name}; {counts} clusters)"
    if sample.is_jackknifed:
        return f"{kind}, by the jackknife, with t({min(sample.units) - 1:,})"
    return kind + ", with Stata's factor and t" * (sample.errors.small_sample == "stata")


def _first_stage_facts(first: FirstStage) -> list[tuple[str, str]]:
    facts: list[tuple[str, str]] = []
    for name, (F, index_F, share) in zip(first._names, first._figures, strict=True):
        linear = "undefined" if np.isnan(F) else f"{F:,.1f}"
        figures = f"F {linear}, index F {index_F:,.1f}, partial R2 {share:.3f}"
        facts.append(("" if facts else "First stage", f"{name}: {figures}"))
    used = "their cross-fitted index" if first.method == "index" else "the method's own functions"
    return [*facts, ("Instruments used", f"{used}, {first._reason}")]


def _band_facts(level: Evaluation, slope: Evaluation | None, where: str) -> list[tuple[str, str]]:
    values = [
        f"{item.cv:.3f} for {name}"
        for item, name in ((level, "h"), (slope, "its derivative"))
        if item is not None and item.cv is not None
    ]
    if not values:
        return []
    draws = level.fit.band and level.fit.band.processes[0].draws.shape[1]
    coverage = (
        f"{percent(1 - level.fit.alpha)} {level.fit.band_name}, over {where}, from {draws:,} draws"
    )
    return [("Uniform bands", coverage), ("Critical values", ", ".join(values))]


def _caveat(fit: Fit) -> str | None:
    """What a band leaves out, and what to type for one that does not."""
    if fit.band is None:
        unable = fit.controls.covariance is None or fit.band_name != "plain"
        return None if unable else 'With band="plain" a network has no standard errors or bands.'
    if fit.derivative is None or not (fit.ucb_h or fit.ucb_deriv):
        return None
    return {
        "CCK": 'The CCK band omits bias from bends too slight to detect. Use band="robust".',
        "fixed J": 'The band omits the bias of too small a J. Use band="bias-aware".',
        "plain": 'The plain band omits the bias from smoothing. Use band="robust".',
    }.get(fit.band_name)


def _gap(average: Any, tsls: Any, implied: float) -> str:
    """Why the average slope lies far from that of 2SLS."""
    note = "The average slope is far from that of 2SLS, which weighs the slope by where the "
    note += f"instruments move the regressor. On the fitted curve 2SLS would give {number(implied)}"
    if abs(implied - tsls.estimate) < abs(average.estimate - tsls.estimate) / 2:
        note += ", so the curve's bends account for the gap: see its plot."
    else:
        note += ", so bends do not account for the gap. Either fit may be biased, or the "
        note += "instruments' functions disagree."
    if average.se and abs(average.estimate - tsls.estimate) < 2 * average.se:
        note += " The gap is within the average's own noise."
    return note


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
