"""What goes into the summary of a fitted curve."""

from collections.abc import Mapping, Sequence

import numpy as np

from pynpiv._inference.estimate import Estimate
from pynpiv._instruments.records import FirstStage, LinearFits
from pynpiv._results.evaluation import Evaluation
from pynpiv._results.fit import Fit
from pynpiv._results.labelled import Coefficients, without_dummies
from pynpiv._results.remarks import remarks
from pynpiv._results.tables import Summary, Table, estimates_table, intervals, percent, pvalue
from pynpiv._sample import Sample, Variable, categorical
from pynpiv._typing import Array

#: The most effects, and the most controls, that get rows. The summary is to fit one screen.
MOST_ROWS = 5
#: Below this F the interval of 2SLS is unreliable, and the Anderson-Rubin set is shown.
STRONG_F = 100
TESTS = {"exogenous": "Exogeneity", "valid_instruments": "Valid instruments"}


def summarise(
    sample: Sample,
    fit: Fit,
    effects: Mapping[str, Estimate],
    bands: tuple[Evaluation, Evaluation | None],
    where: str,
    X: Array,
) -> Summary:
    """`where` names the evaluation points, and X are those at which the band is checked."""
    linear = fit.diagnostics.linear.get() if fit.diagnostics else None
    facts = [
        ("Formula", sample.formula),
        *sample_facts(sample, fit.controls.covariance is not None),
    ]
    tables = _effects_table(sample, fit, effects, linear)
    if fit.first_stage is not None:
        tables.append(Table([*_first_stage_facts(fit.first_stage), *_verdicts(sample, fit)]))
    controls = Coefficients.of_controls(sample, fit).by_name(fit.alpha)
    listed = dict(list(without_dummies(controls).items())[:MOST_ROWS])
    if len(listed) < len(controls):
        facts.append(("Controls", f"{len(controls):,} columns; all are in params and std_errors"))
    tables.append(Table([*facts, *fit.report.details, *_band_facts(*bands, where)]))
    if listed:
        tables.append(estimates_table("Controls", listed.items()))
    notes = [*fit.report.notes, *remarks(sample, fit, effects, linear, bands, X)]
    if len(effects) > MOST_ROWS:
        notes.append(f"All {len(effects)} average effects are in effects.")
    return Summary(fit.report.method, tables, notes)


def _effects_table(
    sample: Sample, fit: Fit, effects: Mapping[str, Estimate], linear: LinearFits | None
) -> list[Table]:
    """The regressor that was asked about and the endogenous ones lead, each beside its lines."""
    rows, named, derivative = [], None, fit.derivative
    if derivative is not None and (average := fit.average.get().estimate) is not None:
        named = sample.regressors[derivative.column].name
        if average != effects.get(named):
            kind = f"order {derivative.order}" if derivative.order > 1 else "weighted"
            rows.append((f"{named} ({kind})", average))
    endogenous = labels_of(sample.endogenous)
    names = sorted(effects, key=lambda name: (name != named, name not in endogenous))[:MOST_ROWS]
    for k, name in enumerate(names):
        rows.append(
            (name + f" ({fit.report.average})" * (name == named and not rows), effects[name])
        )
        if linear is not None and (len(names) <= 3 or k == 0 or (k == 1 and name in endogenous)):
            ols, tsls = linear._rows[name]
            rows += [("  linear 2SLS", tsls), ("  linear OLS", ols)]
    heading = "Average effect" if categorical(sample.regressors) else "Average derivative"
    return [estimates_table(heading, rows)] if rows else []


def _verdicts(sample: Sample, fit: Fit) -> list[tuple[str, str]]:
    if fit.diagnostics is None:
        return []
    facts, tests = [], fit.diagnostics.tests.at_hand()
    if is_weak(fit):
        facts.append(("Anderson-Rubin set", _set(sample, fit.diagnostics.linear.get())))
    if tests is None:
        return [*facts, ("Exogeneity", 'test("exogenous") reads the Dask frame again')]
    for null, label in TESTS.items():
        if not isinstance(test := tests[null], str):
            verdict = ("rejected" if test.reject else "not rejected") + f" at {percent(test.alpha)}"
            p = pvalue(test.pvalue)
            facts.append((label, f"{verdict}, p {'< ' + p[1:] if p[0] == '<' else '= ' + p}"))
    return facts


def _set(sample: Sample, linear: LinearFits) -> str:
    names = labels_of(sample.endogenous)
    if linear._set is None:
        return f"not computed with so many {'regressors' if len(names) > 1 else 'instruments'}"
    if not linear._set:
        return "empty: the instruments agree on no straight line"
    return f"{intervals(linear._set)} for {names[0]}, if h is linear"


def is_weak(fit: Fit) -> bool:
    return fit.first_stage is not None and not (fit.first_stage.F >= STRONG_F).all()


def labels_of(variables: Sequence[Variable]) -> list[str]:
    return [item.label(level) for item in variables for level in range(1, item.ncolumns + 1)]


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
    draws = level.fit.band and level.fit.band.processes[0].errors.shape[1]
    coverage = (
        f"{percent(1 - level.fit.alpha)} {level.fit.band_name}, over {where}, from {draws:,} draws"
    )
    return [("Uniform bands", coverage), ("Critical values", ", ".join(values))]
