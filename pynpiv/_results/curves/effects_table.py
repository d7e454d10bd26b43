"""A fit's named averages, which `effects`, the summary, `compare` and maketables all read."""

from collections.abc import Callable
from typing import NamedTuple

from pynpiv._inference.blend import Average
from pynpiv._inference.estimate import Estimate
from pynpiv._storage.deferred import Deferred
from pynpiv._storage.records import record, stored
from pynpiv._typing import Array, Derivative

SLOPE = "slope"
LEVEL = "level"
STEP = "average step"
BEST_LINE = "best line"
#: The kinds that a straight line has too, with what a table for a paper calls them.
TITLES = {SLOPE: "Slope in", LEVEL: "Effect of", STEP: "Average step in", BEST_LINE: "Best line in"}


def kind_of_derivative(derivative: Derivative, is_weighted: bool) -> str:
    if derivative.order > 1:
        return f"order {derivative.order}"
    return "weighted" if is_weighted else SLOPE


@stored("Answer")
class EffectRow(NamedTuple):
    #: The regressor's name, or that of its level, as in `region[T.north]`.
    term: str
    #: `SLOPE`, `LEVEL`, `STEP`, or the words for another derivative, such as "order 2".
    kind: str
    average: Average

    @property
    def estimate(self) -> Estimate:
        assert self.average.estimate is not None
        return self.average.estimate

    @property
    def name(self) -> str:
        """Its row in `effects` and the summary."""
        return self.term if self.kind in (SLOPE, LEVEL) else f"{self.term} ({self.kind})"

    @property
    def is_like_a_coefficient(self) -> bool:
        """Whether it equals the term's coefficient if h is linear, and so compares with 2SLS."""
        return self.kind in TITLES

    def title(self, spell: Callable[[str], str] = str) -> str:
        """Its row in a table for a paper, where `spell` gives the term's label."""
        if self.is_like_a_coefficient:
            return f"{TITLES[self.kind]} {spell(self.term)}"
        return f"{TITLES[SLOPE]} {spell(self.term)}, {self.kind}"


@record("Answers", eq=False)
class EffectsTable:
    #: The average derivative that was asked for. None if every regressor is a category.
    asked: EffectRow | None
    #: The average step, if the regressor of that derivative is discrete.
    step: EffectRow | None
    #: Each number's average slope, and each level's average difference from the first.
    of_terms: Deferred[tuple[EffectRow, ...]]
    #: For each categorical regressor, by its name, the rows of `effects_by`. None in a fit that was
    #: stored without them.
    by_level: Deferred[dict[str, Array] | None]
    #: Only a control function has it, and not if it was stored before 1.4.
    of_best_line: Deferred[EffectRow] | None = None

    @property
    def best_line(self) -> EffectRow | None:
        return self.of_best_line.get() if self.of_best_line else None

    @property
    def headline(self) -> EffectRow | None:
        """The answer that tables lead with, unless every regressor is a category."""
        return self.step or self.asked

    @property
    def effects(self) -> list[EffectRow]:
        return [*filter(None, [self.step]), *self.of_terms.get()]

    @property
    def reported(self) -> list[EffectRow]:
        """What tables show: the headline, any other derivative asked for, and the terms' effects.

        The average step stands in place of its regressor's slope.
        """
        answers = [*filter(None, [self.step, self.asked]), *self.of_terms.get()]
        distinct = {(item.term, item.is_like_a_coefficient): None for item in answers}
        first = {(item.term, item.is_like_a_coefficient): item for item in reversed(answers)}
        return [first[key] for key in distinct]
