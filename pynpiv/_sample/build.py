"""Builds a `Sample`, with the checks that every estimator inherits."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pynpiv import _options
from pynpiv._call import caller_names, warn
from pynpiv._errors import DataError, IdentificationError, MissingDataWarning
from pynpiv._formula.model import Model, parse, parse_instruments
from pynpiv._formula.scope import Scope
from pynpiv._frames.containers import as_pandas, library_of
from pynpiv._sample.encoder import Encoder
from pynpiv._sample.moments import Moments
from pynpiv._sample.partitions import partitioned
from pynpiv._sample.sample import Sample, categorical
from pynpiv._sample.survey import Survey
from pynpiv._sample.table import Reader, Table
from pynpiv._typing import Frame

MIN_ROWS = 10
FEW_CLUSTERS = 30


def build_sample(
    formula: str, data: Frame, allow_dask: bool = False, controls: Any = None, **options: Any
) -> Sample:
    """The sample that a formula describes. The options are those of a `Reader`."""
    lazy = allow_dask and library_of(data).startswith("dask") and hasattr(data, "columns")
    reserved = [name for key in ("weights", "cluster") if isinstance(name := options.get(key), str)]
    frame = data if lazy else as_pandas(data)
    reader = _reader(lambda scope: parse(formula, controls, scope, reserved), frame, options)
    sample = _build(reader, frame, None if lazy else reader.read(frame))
    _check_instruments(sample)
    return sample


def build_instrument_sample(instruments: Any, data: Frame, **options: Any) -> tuple[Sample, Frame]:
    """A sample of instruments alone, and a copy of the rows of the frame that it keeps."""
    frame = as_pandas(data)
    reader = _reader(partial(parse_instruments, instruments), frame, options)
    table = reader.read(frame)
    return _build(reader, frame, table), frame[table.keep].copy()


def _reader(read_model: Callable[[Scope], Model], frame: Frame, options: dict[str, Any]) -> Reader:
    names, subset = caller_names(), options.get("subset")
    scope = Scope(frame.dtypes, len(frame) if isinstance(frame, pd.DataFrame) else None, names)
    quoted = re.findall(r"@(\w+)", subset) if isinstance(subset, str) else []
    variables = {name: names[name] for name in quoted if name in names}
    return Reader(read_model(scope), scope.extra_columns, variables, **options)


def _build(reader: Reader, frame: Frame, table: Table | None) -> Sample:
    """`table` is what the reader made of a frame in memory, and None for Dask's."""
    model, source = reader.model, table or partitioned(frame, reader)
    na_action = _options.one_of("na_action", reader.na_action, ["drop", "raise"])
    survey = Survey.of(source, model) if isinstance(source, Table) else source.survey()
    _check_rows(survey, na_action, reader.subset is not None)
    encoder = Encoder.of(model, survey)
    names = encoder.control_names()
    if survey.nrows < len(names) + MIN_ROWS:
        raise DataError(f"There are too few rows: {survey.nrows} for {len(names)} controls.")
    measure = partial(
        Moments.of,
        X_categories=categorical(encoder.regressors),
        W_categories=categorical(encoder.instruments),
    )
    if isinstance(source, Table):
        preview = encoder.encode(source)
        moments = preview.total(measure, "Reading", len(names))
    else:
        source = source.encoded(encoder, survey)
        moments, preview = source.total_and_preview(measure, survey.nrows)
    standardise = moments.standardiser(survey.nrows, names)
    preview = standardise(preview)
    return Sample(
        formula=model.text,
        outcome="" if model.outcome is None else model.outcome.label,
        regressors=encoder.regressors,
        instruments=encoder.instruments,
        # On Dask, the survey has refused any expression that would learn from the data.
        transforms=tuple((item, table.states[item] if table else {}) for item in model.regressors),
        exogenous=tuple(sorted(survey.equal)),
        X_groups=np.array(sorted(moments.X_groups), dtype=np.intp),
        W_groups=np.array(sorted(moments.W_groups), dtype=np.intp),
        control_names=names,
        control_whitener=standardise.whitener,
        y_mean=float(moments.mean[0]),
        y_scale=float(np.sqrt(moments.scatter[0, 0] / moments.weight)),
        nobs=survey.nrows,
        nmissing=survey.nmissing,
        nweightless=survey.nweightless,
        nclusters=None if survey.clusters is None else len(survey.clusters),
        weights_name=_described(reader.weights),
        cluster_name=_described(reader.cluster),
        index=table and (frame.index.copy() if table.keep.all() else frame.index[table.keep]),
        store=preview if isinstance(source, Table) else source.through(standardise),
        preview=preview,
    )


def _check_rows(survey: Survey, na_action: str, has_subset: bool) -> None:
    counts = ", ".join(f"{name}: {count:,}" for name, count in survey.missing.items())
    gaps = f"{survey.nmissing:,} row{'s' * (survey.nmissing != 1)} with missing values ({counts})"
    if survey.nmissing and na_action == "raise":
        raise DataError(f'The data have {gaps}. Fill them in, or pass na_action="drop".')
    if survey.nrows < MIN_ROWS:
        causes = ["subset"] * has_subset + [f"dropping {gaps}"] * bool(survey.nmissing)
        causes += ["dropping zero weights"] * bool(survey.nweightless)
        after = f" after {' and '.join(causes)}" if causes else ""
        raise DataError(
            f"There are too few rows: {survey.nrows}{after}. A fit needs at least {MIN_ROWS}."
        )
    if survey.nmissing:
        warn(f'Dropped {gaps}. Pass na_action="raise" to refuse such data.', MissingDataWarning)
    if survey.clusters is not None:
        if len(survey.clusters) == 1:
            raise DataError(
                "cluster puts every row in one cluster, which leaves no variation to estimate "
                "errors from. Cluster at a finer level, or not at all."
            )
        if len(survey.clusters) < FEW_CLUSTERS:
            warn(
                f"There are only {len(survey.clusters)} clusters. Below about {FEW_CLUSTERS}, "
                "clustered errors and bands are too narrow; cluster more finely if you can."
            )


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


def _described(argument: Any) -> str | None:
    if argument is None or isinstance(argument, str):
        return argument
    return str(getattr(argument, "name", None) or "given")
