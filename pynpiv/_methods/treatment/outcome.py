"""The one regression that gives the gains, with scores that count the propensity.

Untreated, a row's expected outcome is C'b + phi(u)'k0, and treatment adds m'd + phi(u)'k. A treated
row has u < p and an untreated one u > p, so its mean of phi is

    z = R(p) / p if it is treated,    z = -R(p) / (1 - p) if it is not.

So Y is regressed on C, z, D m and D z. The propensity is curved in the controls, and a control that
is curved in the outcome would pass for a change in the effect. So both C and m hold a spline in
q, the controls' part of the propensity's index.

Nor does selection shift every row's outcome alike if that is binary, a count or censored. The
propensity moves with q, so such a difference would pass for one in the effect too. So the slope of
k0 is a cubic in q, in both arms alike, and only the instruments are left to identify k.

Local IV regresses Y on the expectations of those columns given the instruments and controls. That
of D is p, that of D z is R(p), and that of z is zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pynpiv._bases.tails import bounded, hermite
from pynpiv._inference.scores import Scores
from pynpiv._instruments.linear import LinearModel
from pynpiv._methods.treatment.propensity import Propensity
from pynpiv._penalties.fit import PenalisedFit
from pynpiv._penalties.layout import Layout, Parts, joined
from pynpiv._penalties.likelihood import Choice, PenalisedBlocks
from pynpiv._results.treatments.gains import Modifiers
from pynpiv._results.treatments.resistance import Shape, shape_named
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._typing import Array

#: The parts whose coefficients are d and k.
OF_GAINS = "treated", "by controls", "effect's line", "effect's bends"
#: Those whose coefficients are k0 and k.
OF_SELECTION = "selection's line", "selection's bends", "selection by q"
OF_EFFECT = "effect's line", "effect's bends"
#: These are no regressors. The model is tested by them.
DEPARTURES = "other controls", "other shapes"
#: These are nearly free. Their priors only bound what the data cannot show, such as the effect's
#: slope if nobody is treated without the instrument.
WIDE = "bends of q", "by controls", "selection by q", "effect's line"
#: These have their variance over all resistances, and not only over those that occur.
IN_RESISTANCE = "selection's bends", "effect's bends"
#: A textbook shape has no penalty to speak of: its lines get priors with so many times the
#: outcome's variance. Otherwise no block's prior variance exceeds the outcome's.
UNPENALISED = 1e6


@dataclass(frozen=True, eq=False)
class OutcomeTerms:
    propensity: Propensity
    #: Each row's propensity, and the controls' part of its index.
    p: Columns
    q: Columns
    shape: Shape
    modifiers: Modifiers
    y_mean: float
    y_scale: float
    #: The share treated. D is centred at it, so that no prior depends on which arm is coded 1.
    share: float
    is_textbook: bool

    @property
    def frees_selection(self) -> bool:
        """Whether selection on the unobserved may differ with q."""
        return self.modifiers.wiggles is not None and not self.is_textbook

    def parts(self, rows: Rows) -> Parts:
        treated, z, treated_z = self.arms(self.shape, rows)
        of_q = self.modifiers.of_q(self.q(rows))
        of_index = self.propensity.index.columns(rows)
        return {
            "y": [(rows.y - self.y_mean) / self.y_scale],
            "constant": [np.ones(len(rows))],
            "control bends": [of_index[:, self.propensity.layout.places["control bends"]]],
            "q": of_q[:1],
            "bends of q": of_q[1:],
            "selection's line": [z[:, :1]],
            "selection's bends": [z[:, 1:]],
            "selection by q": [z[:, :1] * self._powers_of_q(rows)] if self.frees_selection else [],
            "treated": [treated],
            "by controls": [
                (item.T * treated).T for item in (self.modifiers.controls(rows), *of_q)
            ],
            "effect's line": [treated_z[:, :1]],
            "effect's bends": [treated_z[:, 1:]],
            **self._departures(treated[:, None], z[:, :1], treated_z[:, :1], rows),
        }

    def __call__(self, rows: Rows) -> Array:
        return joined(self.parts(rows))

    def arms(self, shape: Shape, rows: Rows) -> tuple[Array, Array, Array]:
        """D less its mean, z, and their product. z is a row's mean of phi given its treatment."""
        treated = rows.X[:, 0] - self.share
        z = _mean_given_treatment(shape, self.p(rows), rows)
        return treated, z, z * treated[:, None]

    def slopes(self, layout: Layout, fitted: Array, rows: Rows) -> Array:
        """The derivative of z'(k0 + D k) in the index, which for z is (phi(p) - z) r.

        r is the generalised residual. The spline in q is held fixed: it is a function of the
        controls, which would serve as well if it were a little different.
        """
        k0, k = (layout.pick(*parts).T @ fitted for parts in (OF_SELECTION, OF_EFFECT))
        p = self.p(rows)
        change = self.shape.functions(p) - _mean_given_treatment(self.shape, p, rows)
        by_q = [change[:, :1] * self._powers_of_q(rows)] if self.frees_selection else []
        in_own_arm = np.hstack([change, *by_q]) @ k0 + (rows.X[:, 0] - self.share) * (change @ k)
        return in_own_arm * self.propensity.index.scores(rows)

    def gain_functions(self, rows: Rows) -> Array:
        """m and phi(p), times the derivative of p in the index."""
        p = self.p(rows)
        density = self.propensity.index.scores(rows) * (p - (1 - rows.X[:, 0]))
        functions = np.hstack([self.modifiers(self.q, rows), self.shape.functions(p)])
        return functions * density[:, None]

    def _powers_of_q(self, rows: Rows) -> Array:
        return np.array(hermite(bounded(self.q(rows)))).T

    def _departures(self, treated: Array, line: Array, treated_line: Array, rows: Rows) -> Parts:
        """The columns that the model leaves out. `line` is the first column of z."""
        powers = self._powers_of_q(rows)
        of_controls = [treated_line * powers[:, :1]]
        if not self.frees_selection:
            of_controls.append(line * powers)
        if self.modifiers.wiggles is None:
            of_controls += [powers[:, 1:], treated * powers[:, 1:]]
        of_shape = []
        if self.is_textbook:
            smoothest = slice(self.shape.size + 1)  # two functions beyond those of the shape
            of_shape = [item[:, smoothest] for item in self.arms(shape_named("spline"), rows)[1:]]
        return {"other controls": of_controls, "other shapes": of_shape}


class LocalTerms(OutcomeTerms):
    """The columns of local IV (Heckman, Urzua and Vytlacil 2006), which do not involve D."""

    def arms(self, shape: Shape, rows: Rows) -> tuple[Array, Array, Array]:
        p = self.p(rows)
        R = shape.integrals(p)
        return p - self.share, 0 * R, R

    def slopes(self, layout: Layout, fitted: Array, rows: Rows) -> Array:
        """The gain at the row's own propensity, times that one's derivative in the index."""
        return self.gain_functions(rows) @ (layout.pick(*OF_GAINS).T @ fitted)


def _mean_given_treatment(shape: Shape, p: Array, rows: Rows) -> Array:
    return shape.integrals(p) / (p - (1 - rows.X[:, 0]))[:, None]


@dataclass(frozen=True, eq=False)
class OutcomeRegression:
    """Variables are combinations of the model's columns, in which the outcome is standardised."""

    terms: OutcomeTerms
    layout: Layout
    blocks: PenalisedBlocks
    choice: Choice
    #: The scores of the columns' mean products with the light fit's error from the propensity.
    exposure: Scores

    @classmethod
    def of(cls, sample: Sample, terms: OutcomeTerms, is_penalised: bool) -> "OutcomeRegression":
        layout = Layout.of(terms.parts(sample.preview[:1]))
        model = LinearModel.of(sample, terms, layout.width)
        pick = layout.pick
        # The effect's bends are searched last, so that the others have the first claim.
        penalised = {name: pick(name) for name in (*WIDE, "control bends", *IN_RESISTANCE)}
        free = pick("constant", "q", "treated", "selection's line")
        if not is_penalised:
            free = np.hstack([free, *penalised.values()])
            penalised = {}
        blocks = PenalisedBlocks.of(model, free, penalised, (*WIDE, *IN_RESISTANCE), WIDE)
        amplitudes = dict.fromkeys(penalised, 1.0)
        if terms.is_textbook:
            amplitudes |= dict.fromkeys(WIDE, UNPENALISED)
        y = pick("y")[:, 0]
        choice = blocks.choose(y, amplitudes)
        light = PenalisedFit(blocks, y, blocks.for_each(choice.lightest)).fitted
        slopes = partial(_times, model.columns, partial(terms.slopes, layout, light))
        exposure = terms.propensity.through_index(sample, slopes, layout.width)
        return cls(terms, layout, blocks, choice, exposure)

    @property
    def y(self) -> Array:
        return self.layout.pick("y")[:, 0]

    @property
    def to_gains(self) -> Array:
        """The map from a combination of the columns to d and k, in the outcome's units."""
        return self.terms.y_scale * self.layout.pick(*OF_GAINS).T

    @cached_property
    def likeliest(self) -> PenalisedFit:
        return PenalisedFit(self.blocks, self.y, self.blocks.for_each(self.choice.likeliest))

    @cached_property
    def light(self) -> PenalisedFit:
        return PenalisedFit(self.blocks, self.y, self.blocks.for_each(self.choice.lightest))

    @cached_property
    def prior_variances(self) -> Array:
        """Those that the light penalties stand for, but none above the outcome's variance."""
        variances = self.light.prior_variances(self.choice.noise)
        return variances.clip(max=self.y @ self.blocks.model.gram @ self.y)

    def scores(self, fit: PenalisedFit, directions: Array) -> Scores:
        """Those of `directions @ fitted`, by a row's residual and its part in the propensity."""
        of_residual = fit.regression_scores().along(directions @ self.blocks.X)
        return replace(of_residual, stages=(self.exposure.along(-fit.loadings(directions)),))


def _times(columns: Columns, factors: Columns, rows: Rows) -> Array:
    return columns(rows) * factors(rows)[:, None]
