"""The options that estimators share. A new one is added here, and to their signatures."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from pynpiv import _options
from pynpiv._frames.containers import is_dask
from pynpiv._sample.grouping import CORRECTIONS
from pynpiv._typing import Frame, Seed

#: These go to the sample as they are.
DATA_OPTIONS: tuple[str, ...] = (
    "controls",
    "weights",
    "frequency",
    "cluster",
    "subset",
    "na_action",
)
DATA_OPTIONS += ("absorb", "hac", "hac_lags", "spatial", "spatial_km", "offset", "small_sample")


@dataclass
class Options:
    """A default stands in for an option that an estimator does not offer."""

    of_data: dict[str, Any]
    formula: Any = None
    data: Frame = None
    newdata: Frame = None
    X_eval: Any = None
    first_stage: str = "auto"
    monotone: Any = None
    deriv_index: int | str = _options.FIRST
    deriv_order: int = 1
    alpha: float = 0.05
    ucb_h: bool = True
    ucb_deriv: bool = True
    boot_num: int | None = None
    seed: Seed = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        signs = {None: 0, "increasing": 1, "decreasing": -1}
        self.monotone = signs[_options.one_of("monotone", self.monotone, list(signs))]
        _options.settle(self, first_stage=["auto", "basis", "index"])
        self.alpha = _options.probability("alpha", self.alpha)
        self.ucb_h = _options.flag("ucb_h", self.ucb_h)
        self.ucb_deriv = _options.flag("ucb_deriv", self.ucb_deriv)
        if self.boot_num is not None:
            self.boot_num = _options.integer("boot_num", self.boot_num, 2, _options.MAX_DRAWS)

    def keep_basis(self) -> None:
        """For a method whose own options spell out functions of the instruments."""
        if self.first_stage == "auto":
            self.first_stage = "basis"

    def follow_a_source(self) -> None:
        """Under `compat`, there is no index and no small-sample correction unless asked for."""
        self.keep_basis()
        asked = self.of_data.get("small_sample", "none")
        if _options.one_of("small_sample", asked, CORRECTIONS) == "auto":
            self.of_data["small_sample"] = "none"

    @property
    def is_lazy(self) -> bool:
        return is_dask(self.data)

    @property
    def fold_seed(self) -> int:
        """The seed of the index's folds. A generator is left as it was, so no other draw moves."""
        seed = abs(int(self.seed)) if isinstance(self.seed, Integral) else copy.deepcopy(self.seed)
        return int(_options.generator(seed).integers(2**62, size=2)[1])


def split(arguments: Mapping[str, Any]) -> tuple[Options, dict[str, Any]]:
    """The shared options among an estimator's arguments, and those that are the method's own."""
    method_options = dict(arguments)
    of_data = {name: method_options.pop(name) for name in DATA_OPTIONS if name in method_options}
    shared = {
        item.name: method_options.pop(item.name)
        for item in fields(Options)
        if item.name in method_options
    }
    return Options(of_data, **shared), method_options
