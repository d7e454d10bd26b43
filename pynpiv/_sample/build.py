"""Builds a `Sample`, with the checks that every estimator inherits."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pynpiv import _options
from pynpiv._call import caller_names, warn
from pynpiv._dependence.base import FEW_UNITS
from pynpiv._errors import DataError, IdentificationError, MissingDataWarning
from pynpiv._families import Binomial, OutcomeFamily
from pynpiv._formula.model import Model, parse, parse_condition, parse_instruments
from pynpiv._formula.scope import Scope
from pynpiv._frames.columns import refuse_stray_text
from pynpiv._frames.containers import as_pandas, is_dask, kind_of, mentioned_in, names_of, with_keys
from pynpiv._frames.labels import require_one_spelling
from pynpiv._sample.absorbed import absorbed
from pynpiv._sample.census import Census, with_ways
from pynpiv._sample.controls import with_independent_controls
from pynpiv._sample.encoder import Encoder, Standardiser
from pynpiv._sample.grouping import Grouping
from pynpiv._sample.moments import SampleMoments
from pynpiv._sample.overfit import with_overfit
from pynpiv._sample.overlap import require_apart
from pynpiv._sample.partitions import partitioned
from pynpiv._sample.ranges import GroupRanges
from pynpiv._sample.rows import Rows
from pynpiv._sample.separation import separated
from pynpiv._sample.survey import Survey
from pynpiv._sample.table import Cells, ColumnTable, Reader
from pynpiv._sample.validated import Sample, categorical, continuous
from pynpiv._sample.variables import Variable
from pynpiv._typing import Array, Frame

MIN_ROWS = 10


def build_sample(
    formula: str,
    data: Frame,
    allow_dask: bool = False,
    controls: Any = None,
    offset: Any = None,
    family: OutcomeFamily | None = None,
    is_for_a_treatment: bool = False,
    **options: Any,
) -> Sample:
    """The sample that a formula describes. The options are the estimators' own, on the data.

    Under a `family`, separated rows are dropped. A treatment has its exogenous regressors among
    the controls.
    """
    lazy = allow_dask and is_dask(data)
    used = mentioned_in(formula, controls, offset, *options.values())
    frame = data if lazy else as_pandas(data, used=used)
    keys = (value for name, value in options.items() if name != "subset")  # it knows the index
    frame = with_keys(frame, formula, controls, offset, *keys)
    reader = _reader(partial(parse, formula, controls, offset), frame, **options)
    keeps_categories = family is not None or is_for_a_treatment
    counts_trials = isinstance(family, Binomial)
    reader = replace(reader, keeps_categories=keeps_categories, counts_trials=counts_trials)
    table = None if lazy else reader.read(frame)
    sample, encoder = _build(reader, frame, table)
    if is_for_a_treatment and sample.exogenous and sample.endogenous and sample.excluded:
        reader = replace(reader, model=reader.model.with_controls(sample.exogenous))
        table = None if lazy else reader.read(frame)
        sample, encoder = _build(reader, frame, table)
    # Dropping rows can make singletons, and dropping singletons can separate further rows.
    nrows = None
    while family and sample.nobs != nrows and (cells := separated(sample, encoder, family.limits)):
        nrows = sample.nobs
        reader = replace(reader, separated=(*reader.separated, *cells))
        table = None if lazy else reader.read(frame)
        sample, encoder = _build(reader, frame, table)
    _check_instruments(sample)
    lagged = [item for item, state in table.states.items() if state is None] if table else []
    require_apart(sample, reader.model, lagged)
    return with_overfit(absorbed(sample) if sample.effect_names else sample)


def build_instrument_sample(instruments: Any, data: Frame, **options: Any) -> tuple[Sample, Frame]:
    """A sample of instruments alone, and a copy of the rows of the frame that it keeps."""
    given = as_pandas(data)
    frame = with_keys(given, instruments, *options.values())
    reader = _reader(lambda scope, _: parse_instruments(instruments, scope), frame, **options)
    table = reader.read(frame)
    return _build(reader, frame, table)[0], given.iloc[table.kept].copy()


def _reader(
    read_model: Callable[[Scope, list[str]], Model],
    frame: Frame,
    weights: Any = None,
    frequency: Any = None,
    subset: Any = None,
    na_action: str = "drop",
    **options: Any,
) -> Reader:
    in_memory = isinstance(frame, pd.DataFrame)
    levels = frame.index.names if in_memory else [frame.index.name]
    index = ["index", *map(str, filter(None, levels))]
    nrows = len(frame) if in_memory else None
    kind = partial(kind_of, frame)
    scope = Scope(names_of(frame), nrows, caller_names(), kind, index)
    grouping = Grouping.of(scope.columns, **options)
    named = [item for item in (weights, frequency) if isinstance(item, str)]
    model = read_model(scope, grouping.columns + named)
    subset = parse_condition(subset, scope) if isinstance(subset, str) else subset
    return Reader(model, scope.extra_columns, grouping, subset, weights, na_action, frequency)


def _build(reader: Reader, frame: Frame, table: ColumnTable | None) -> tuple[Sample, Encoder]:
    """The sample, and what encoded its rows.

    `table` is what the reader made of a frame in memory, and None for Dask's.
    """
    model = reader.model
    source = table or partitioned(frame, reader)
    na_action = _options.one_of("na_action", reader.na_action, ["drop", "raise"])
    if isinstance(source, ColumnTable):
        survey = Survey.of(source, model)
    else:
        source, survey = source.surveyed()
    _check_rows(survey, na_action, reader.subset is not None)
    lone = source.singletons if isinstance(source, ColumnTable) else source.reader.singletons
    _check_labels(reader, frame, survey, lone or ())
    encoder = Encoder.of(model, survey, len(reader.grouping.units), reader.keeps_categories)
    names = encoder.control_names()
    if survey.nrows < len(names) + MIN_ROWS:
        raise DataError(f"There are too few rows: {survey.nrows} for {len(names)} controls.")
    sizes = [len(counts) for counts in survey.labels[: encoder.nunits]]
    measure = partial(_measure, encoder.regressors, encoder.instruments, sizes, encoder.ngroups)
    if isinstance(source, ColumnTable):
        preview = encoder.encode(source)
        moments, census, totals, ranges = preview.total(measure, "Reading", len(names))
    else:
        source = source.encoded(encoder, survey)
        (moments, census, totals, ranges), preview = source.total_and_preview(measure, survey.nrows)
        if len(preview) == survey.nrows:  # one more pass tells whether the data keep changing
            source.total(len, "Reading")
            preview = replace(preview, places=None)
    # Where the controls cannot be whitened yet they are only scaled, which loses no digits.
    whitener = None if reader.grouping.effects else moments.whitener()
    scaler = np.diag(1 / moments.scales) if whitener is None else whitener
    standardise = Standardiser(moments.weight / survey.nrows, moments.mean[1:], scaler)
    ways = census.ways([_joined(item) for item in reader.grouping.units])
    preview = with_ways(ways, standardise(preview))
    sample = Sample(
        formula=model.text,
        outcome="" if model.outcome is None else model.outcome.label,
        regressors=tuple(
            replace(item, shares=tuple((total / census.weight).tolist()))
            for item, total in zip(encoder.regressors, totals, strict=True)
        ),
        instruments=encoder.instruments,
        # On Dask, the survey has refused any expression that would learn from the data.
        transforms=tuple((item, table.states[item] if table else {}) for item in model.regressors),
        exogenous=tuple(sorted(survey.equal)),
        X_groups=np.array(sorted(moments.X_groups), dtype=np.intp),
        X_ranges=np.array([ranges.lowest, ranges.highest]) if ranges else None,
        W_groups=np.array(sorted(moments.W_groups), dtype=np.intp),
        control_names=names,
        control_whitener=standardise.whitener,
        y_mean=float(moments.mean[0]),
        y_scale=float(np.sqrt(moments.scatter[0, 0] / moments.weight)),
        nobs=survey.nrows,
        nmissing=survey.nmissing,
        nempty=survey.nempty,
        nempty_levels=_levels_of_effects(reader.separated),
        categories=tuple(variable for _, variable in encoder.categories),
        outcome_values=encoder.outcome,
        offset_name=None if model.offset is None else model.offset.label,
        nweightless=survey.nweightless,
        **_grouping_fields(reader.grouping, survey, encoder.levels, len(names), ways, census),
        numbers=tuple(variable for _, variable in encoder.numbers),
        as_controls=model.as_controls(survey.equal),
        ngroups=encoder.ngroups,
        groups_are_clustered=bool(ways) and census.holds_groups(ways[0]),
        labels=_variable_labels(frame, reader.columns),
        weights_name=_described(reader.weights),
        frequency_name=_described(reader.frequency),
        index=table and _index_of(frame, table),
        store=preview
        if isinstance(source, ColumnTable) or len(preview) == survey.nrows
        else source.through(standardise).through(partial(with_ways, ways)),
        preview=preview,
    )
    if whitener is None and not reader.grouping.effects:
        sample = with_independent_controls(sample, moments.correlation, None)
    if not sample.errors.chooses_reach:
        sample = sample.with_reach(sample.errors)
    return sample, encoder


def _measure(
    X: tuple[Variable, ...], W: tuple[Variable, ...], sizes: list[int], ngroups: int, rows: Rows
) -> tuple[SampleMoments, Census, tuple[Array, ...], GroupRanges | None]:
    """The third item has the weight at each value of a discrete regressor."""
    moments = SampleMoments.of(rows, categorical(X), categorical(W))
    totals = tuple(item.totals(x, rows.weights) for item, x in zip(X, rows.X.T, strict=True))
    has_curves_by_group = categorical(X) and continuous(X)
    ranges = GroupRanges.of(rows.X, categorical(X)) if has_curves_by_group else None
    return moments, Census.of(sizes, ngroups, rows), totals, ranges


def _levels_of_effects(separated: Sequence[Cells]) -> int:
    """How many cells were dropped, if each is a level of an absorbed effect, and otherwise 0."""
    are_levels = all(cells.are_levels_of_an_effect for cells in separated)
    return are_levels * sum(len(cells.codes) for cells in separated)


def _check_rows(survey: Survey, na_action: str, has_subset: bool) -> None:
    counts = ", ".join(f"{name}: {count:,}" for name, count in survey.missing.items())
    gaps = f"{survey.nmissing:,} row{'s' * (survey.nmissing != 1)} with missing values ({counts})"
    if survey.nmissing and na_action == "raise":
        raise DataError(f'The data have {gaps}. Fill them in, or pass na_action="drop".')
    if survey.nrows < MIN_ROWS:
        losses = {
            "subset": has_subset,
            f"dropping {gaps}": survey.nmissing,
            "dropping zero weights": survey.nweightless,
            f"dropping {survey.nempty:,} rows whose outcome is predicted exactly": survey.nempty,
            f"dropping {survey.nsingletons:,} singletons": survey.nsingletons,
        }
        causes = [cause for cause, applies in losses.items() if applies]
        after = f" after {' and '.join(causes)}" if causes else ""
        raise DataError(
            f"There are too few rows: {survey.nrows}{after}. A fit needs at least {MIN_ROWS}."
        )
    if survey.nmissing:
        warn(f'Dropped {gaps}. Pass na_action="raise" to refuse such data.', MissingDataWarning)


def _check_labels(reader: Reader, frame: Frame, survey: Survey, lone: Sequence[pd.Index]) -> None:
    """Only here are all the labels known, since partitions may each have their own."""
    for item in survey.text:
        refuse_stray_text(item.label, survey.tallies[item].values or (), survey.nrows)
    dtypes = dict(zip(names_of(frame), frame.dtypes, strict=True))
    labels = [counts.index for counts in survey.labels]
    for k, dropped in enumerate(lone, len(reader.grouping.units)):  # a misspelt one is a singleton
        labels[k] = labels[k].append(dropped) if len(dropped) else labels[k]
    for (argument, group), group_labels in zip(reader.grouping.groups, labels, strict=True):
        kinds = [dtypes[v] if isinstance(v, str) else getattr(v, "dtype", None) for v in group]
        names = [value if isinstance(value, str) else argument for value in group]
        declared = [str(kind).lower().startswith(("categ", "enum")) for kind in kinds]
        free = [None if fixed else name for name, fixed in zip(names, declared, strict=True)]
        require_one_spelling(free, group_labels)


def _grouping_fields(
    grouping: Grouping,
    survey: Survey,
    levels: Sequence[pd.Index],
    ncontrols: int,
    ways: list[int],
    census: Census,
) -> dict[str, Any]:
    """The sample's fields that describe its clusters, times and effects."""
    sizes = [len(counts) for counts in survey.labels]
    count = len(grouping.units)
    names = [":".join(effect) for effect in grouping.effects]
    for name, size in zip(names, sizes[count:], strict=True):
        if size == 1 and not survey.nempty:
            raise DataError(f"The effect {name!r} has one level in the rows used. Leave it out.")
    labels = {_joined(grouping.units[k]): levels[k] for k in ways}
    errors = grouping.errors(labels, census.effective(ways), survey.nrows)
    errors.check()
    # The leverage takes a square matrix of the controls for each cluster.
    too_wide = min(survey.nrows, FEW_UNITS * ncontrols) * ncontrols > 5e7
    if errors.small_sample == "auto" and errors.counts_leverage and too_wide:
        errors = replace(errors, small_sample="stata")
    return {
        "errors": errors,
        "effect_names": tuple(names),
        "effect_sizes": tuple(sizes[count:]),
        "nsingletons": survey.nsingletons,
    }


def _check_instruments(sample: Sample) -> None:
    endogenous = [item.name for item in sample.endogenous]
    controls = {name.partition("[")[0] for name in sample.control_names}
    outside = [item for item in sample.excluded if item.name not in controls]
    excluded = [item.name for item in outside]
    # A category with m levels is m - 1 instruments, as its dummies would be.
    count = sum(item.ncolumns for item in outside)
    if count < len(endogenous):
        raise IdentificationError(
            f"There are fewer instruments than regressors: {endogenous} are endogenous, and the "
            f"instruments that are neither regressors nor controls are {excluded or 'none'}. "
            f"They identify a curve in at most "
            f"{count} endogenous regressor{'s' * (count != 1)}. Add instruments, or list "
            'exogenous regressors on both sides of the "|".'
        )


def _index_of(frame: pd.DataFrame, table: ColumnTable) -> pd.Index:
    is_whole = table.positions is None and table.keep.all()
    return frame.index.copy() if is_whole else frame.index[table.kept]


def _variable_labels(frame: Frame, names: Sequence[str]) -> tuple[tuple[str, str], ...]:
    labels = frame.attrs.get("variable_labels", {}) if isinstance(frame, pd.DataFrame) else {}
    return tuple((name, str(labels[name])) for name in names if name in labels)


def _joined(group: tuple[Any, ...]) -> str:
    return ":".join(str(_described(item)) for item in group)


def _described(argument: Any) -> str | None:
    if argument is None or isinstance(argument, str):
        return argument
    return str(getattr(argument, "name", None) or "given")
