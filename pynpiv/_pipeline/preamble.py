"""What every estimator with a formula starts with: its options, its sample and its instruments."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

import numpy as np

from pynpiv._call import estimation
from pynpiv._errors import DataError, NPIVError
from pynpiv._instruments.choice import MAX_BIAS_OF_ONE, Instruments, choose
from pynpiv._instruments.default_lag import with_reach
from pynpiv._instruments.identification import require_independent
from pynpiv._instruments.strength import measure
from pynpiv._options import MAX_DRAWN_NUMBERS
from pynpiv._pipeline.options import Options, split
from pynpiv._sample import Sample, build_sample
from pynpiv._threads import one_thread, threads_for
from pynpiv._typing import Seed

#: With one regressor and so few other columns, a chunk's products are too small to share out.
NARROW = 10


class Estimator(Protocol):
    """It is made from its own options, which it checks before any data are read."""

    #: The bias toward OLS that it bears with one instrument, before it takes the index.
    max_bias: float = MAX_BIAS_OF_ONE
    #: Whether it takes the instruments only linearly, and so needs no index for their interactions.
    is_linear_in_instruments: bool = False

    def adapt(self, options: Options) -> None:
        """Set any of the shared options that its own options imply."""
        return

    def needs_rows(self, options: Options) -> str | None:
        """What keeps it from reaching the rows only through sums, and so from taking Dask's."""
        return None

    def check(self, sample: Sample) -> None:
        """Refuse a model that it cannot fit, on any functions of these instruments."""
        require_independent(sample)

    def surplus(self, sample: Sample) -> float:
        """About how many more functions of the instruments it would use than it needs."""


E = TypeVar("E", bound=Estimator)
R = TypeVar("R")


def with_sample(
    finish: Callable[[E, Sample, Options], R], kind: Callable[..., E], arguments: Mapping[str, Any]
) -> R:
    """Make the estimator and its sample from all of a call's arguments, and `finish` the call."""
    options, own_options = split(arguments)
    with estimation(options.progress):
        estimator = kind(**own_options)
        estimator.adapt(options)
        if options.is_lazy and (cause := estimator.needs_rows(options)):
            raise DataError(
                f"{cause} needs the data in memory, not Dask. Call .compute() on them first."
            )
        sample = build_sample(options.formula, options.data, options.is_lazy, **options.of_data)
        with _threads_to_suit(sample):
            estimator.check(sample)
            result = finish(estimator, with_reach(sample), options)
        _move_on(options.seed)
        return result


def instruments_for(estimator: Estimator, sample: Sample, options: Options) -> Instruments:
    """Measure the instruments' strength, and choose between them and their index."""
    has_slopes = any(item.is_slope for item in sample.instruments)
    if has_slopes and options.first_stage == "basis" and not estimator.is_linear_in_instruments:
        raise NPIVError(
            "An interaction with a category is an instrument only through the index, which "
            'first_stage="basis", compat and K_w_segments rule out. Leave those out, or write '
            "w + g in place of w:g."
        )
    strength = measure(sample, options.fold_seed)
    return choose(sample, strength, options.first_stage, estimator.surplus, estimator.max_bias)


def _threads_to_suit(sample: Sample) -> AbstractContextManager[Any]:
    columns = sample.instrument_columns + len(sample.control_names)
    is_narrow = len(sample.regressors) == 1 and columns <= NARROW
    return one_thread() if is_narrow else threads_for(sample.nobs)


def _move_on(seed: Seed) -> None:
    """Take the caller's generator past this fit's draws, which are made later from a copy of it."""
    if isinstance(seed, np.random.Generator) and hasattr(seed.bit_generator, "jumped"):
        seed.bit_generator.state = seed.bit_generator.jumped().state
    elif isinstance(seed, np.random.Generator):
        seed.bit_generator.random_raw(MAX_DRAWN_NUMBERS, output=False)
