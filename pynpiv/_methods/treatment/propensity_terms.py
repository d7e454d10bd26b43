"""The columns of the propensity's index."""

import itertools
from dataclasses import dataclass

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.wiggles import Wiggles
from pynpiv._instruments.features import ControlBends
from pynpiv._penalties.layout import Parts, joined
from pynpiv._sample import Columns, Net, Rows, Sample, continuous
from pynpiv._typing import Array

#: The segments of a spline in an instrument, or in the plain index. More would only cost time.
SEGMENTS = 3
#: With more instruments than this, the index is linear in them and has no products of them.
MOST_CURVED = 3
#: The parts that have no penalty, and the others.
FREE_PARTS = "constant", "controls", "instruments", "level means"
PENALISED_PARTS = "link's bends", "control bends", "instrument bends", "products"


@dataclass(frozen=True, eq=False)
class Lines:
    """The columns of the plain probit or logit."""

    on_W: Coordinates
    #: The instruments' means in the absorbed levels, which help to predict those levels' effects.
    level_means: Columns | None

    @classmethod
    def of(cls, sample: Sample, fixes_effects: bool) -> "Lines":
        on_W = Coordinates.of(sample, "W", sample.subsample).whitened()
        # An index is net of the effects already.
        if sample.indexed or fixes_effects or not sample.effect_names:
            return cls(on_W, None)
        net = Net.of(sample, lambda rows: on_W(rows.W), on_W.size, controls=False)
        return cls(on_W, net.explained(np.eye(on_W.size)))

    def parts(self, rows: Rows, Z: Array | None = None) -> Parts:
        """Z stands in for the instruments' coordinates, if it is given."""
        return {
            "treated": [rows.X[:, 0]],
            "constant": [np.ones(len(rows))],
            "controls": [rows.controls],
            "level means": [] if self.level_means is None else [self.level_means(rows)],
            "instruments": [self.on_W(rows.W) if Z is None else Z],
        }

    def __call__(self, rows: Rows) -> Array:
        return joined(self.parts(rows))


@dataclass(frozen=True, eq=False)
class PropensityTerms:
    """The lines, followed by the ways in which the propensity may depart from the plain model."""

    lines: Lines
    #: The plain model's coefficients, and a spline in its index, which frees the link's form.
    plain: Array
    link_bends: Wiggles | None
    #: By the instruments' coordinate.
    wiggles: dict[int, Wiggles]
    #: The coordinates that are multiplied by each other, and those that are by the controls.
    pairs: list[tuple[int, int]]
    by_controls: list[int]
    control_bends: ControlBends | None

    @classmethod
    def of(
        cls, sample: Sample, lines: Lines, plain: Array, is_spline: bool, bends_controls: bool
    ) -> "PropensityTerms":
        rows = sample.subsample
        on_W = lines.on_W
        Z = on_W(sample.subsample_of("W"))
        few = list(range(on_W.size)) if on_W.size <= MOST_CURVED else []
        bent = few if is_spline else []
        numeric = [k for k in bent if on_W.column[k] in continuous(sample.instruments)]
        pairs = itertools.combinations(bent, 2)
        index = lines(rows) @ plain
        # An index of one number has that number's bends and no others.
        has_own_bends = is_spline and on_W.size + len(sample.control_names) > 1 and np.ptp(index)
        return cls(
            lines=lines,
            plain=plain,
            link_bends=Wiggles.of(index, SEGMENTS) if has_own_bends else None,
            wiggles={k: Wiggles.of(Z[:, k], SEGMENTS) for k in numeric},
            pairs=[(a, b) for a, b in pairs if on_W.column[a] != on_W.column[b]],
            by_controls=few if bends_controls else [],
            control_bends=ControlBends.of(sample) if bends_controls else None,
        )

    def parts(self, rows: Rows, Z: Array | None = None) -> Parts:
        lines = self.lines.parts(rows, Z)
        (Z,) = lines["instruments"]
        link_bends = [self.link_bends(joined(lines) @ self.plain)] if self.link_bends else []
        return {
            **lines,
            "link's bends": link_bends,
            "instrument bends": [spline(Z[:, k]) for k, spline in self.wiggles.items()],
            "products": [
                *(Z[:, a] * Z[:, b] for a, b in self.pairs),
                *(rows.controls * Z[:, [k]] for k in self.by_controls),
            ],
            "control bends": self.control_bends(rows) if self.control_bends else [],
        }

    def __call__(self, rows: Rows) -> Array:
        return joined(self.parts(rows))
