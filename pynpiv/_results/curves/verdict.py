"""The verdict on a fitted curve: what the data support, and what to run next."""

from dataclasses import dataclass, replace

import numpy as np

from pynpiv._inference.estimate import Estimate
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.identification import LINE, to_bounds
from pynpiv._instruments.shapes import shapes_seen
from pynpiv._results import verdict
from pynpiv._results.band_kinds import BIAS_AWARE
from pynpiv._results.curves.evaluation import Evaluation
from pynpiv._results.curves.fit import Fit
from pynpiv._results.plots.slices import drawing
from pynpiv._results.verdict import Verdict, Warned
from pynpiv._sample import Sample
from pynpiv._typing import Array

#: The warnings whose cause may be all that rejects a line.
FALSE_BENDS = Warned.CURVED_CONTROL, Warned.BOUNDED_OUTCOME, Warned.TOO_MANY


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a fit has shown."""

    sample: Sample
    #: The curve with its band, and the central points at which it is tested.
    level: Evaluation
    X: Array
    #: The test of a line, unless the fit has no bend to test.
    line: ShapeTest | None
    #: The share of the sample that its plot leaves out at each end, or None at given points.
    trim: float | None

    @property
    def fit(self) -> Fit:
        return self.level.fit

    @property
    def is_line_rejected(self) -> bool:
        return self.line is not None and self.line.reject

    def verdict(self) -> Verdict:
        """The first finding that applies decides."""
        fit = self.fit
        diagnostics = fit.diagnostics
        notes = fit.report.notes
        if diagnostics and (found := verdict.of_the_design(diagnostics, notes, fit.lines)):
            return found
        if fit.controls.covariance is None:
            return Verdict(
                "Nothing from this fit alone, since it has no standard errors. It serves to check "
                "another estimator's curve, as in compare()."
            )
        if diagnostics and (found := verdict.of_disagreeing_instruments(diagnostics)):
            return found
        if fit.control is not None and fit.control.is_rejected:
            instead = "bounds() or npiv()" if to_bounds(self.sample) else "npiv()"
            return Verdict(
                f"{self._line()} The data reject the control function's assumption, so its bends "
                f"may be confounding. Run {instead} to do without it.",
                (Warned.INVALID_CONTROL,),
            )
        if self._has_its_own_estimand:
            return Verdict(self._own_estimand())
        if self.is_line_rejected:
            return Verdict(self._of_a_bend())
        if Warned.UNDETERMINED.among(notes):
            text = f"{self._line()} The data do not determine an average that allows for bends."
            return Verdict(text + self._to_bounds, (Warned.UNDETERMINED,))
        return Verdict(self._of_no_bend())

    def flaw_of_the_figure(self) -> str | None:
        """That of the default plot. A band that leaves out bias cannot pass alone."""
        fit = self.fit
        levels = [self.level]
        if fit.evaluator.band_kind.caveat and fit.evaluator.reference:
            aware = replace(fit, evaluator=replace(fit.evaluator, band_kind=BIAS_AWARE))
            levels.append(replace(self.level, fit=aware))
        deviation = 1.0 if fit.is_on_link else self.sample.y_scale
        for k, level in enumerate(levels):
            plan = drawing(self.sample, level, None, self.trim)
            if np.isnan(plan.columns[2:]).any():
                return "it has no band"
            bands = [plan.columns[2:, piece.rows] for piece in plan.slices]
            if flaw := verdict.flaw_of_a_figure(bands, deviation):
                return flaw + " once that allows for bias" * k
        return None

    def gap_needs_no_bend(self) -> bool:
        """Whether 2SLS lies beyond every slope of the curve, so that no mean of those gives it."""
        fit = self.fit
        assert fit.lines is not None
        slopes = fit.curve.values(self.X, fit.derivative)
        return not slopes.min() <= fit.lines.tsls.estimate <= slopes.max()

    @property
    def _has_its_own_estimand(self) -> bool:
        headline = self.fit.answers.headline
        is_unlike_2sls = headline is not None and not headline.is_like_a_coefficient
        return self.fit.report.average_first or self.fit.report.is_of_a_quantile or is_unlike_2sls

    def _own_estimand(self) -> str:
        text = "The average in the first row, which is what this fit is for."
        if self.fit.report.is_of_a_quantile:
            text = (
                "The quantile curve's average slope. OLS and 2SLS are of the mean, and may differ."
            )
        if Warned.UNDETERMINED.among(self.fit.report.notes):
            return f"The wider interval in the note, for the average.{self._to_bounds}"
        if self.is_line_rejected and not self.flaw_of_the_figure():
            return f"{text} A line is rejected, so the curve is worth a figure too."
        headline = self.fit.answers.headline
        if headline and headline.is_like_a_coefficient and self.fit.lines:
            loss = verdict.loss_of_precision(headline.estimate, self.fit.lines.tsls)
            return f"{text} It {loss}.{self._to_bounds}" if loss else text
        return text

    def _of_a_bend(self) -> str:
        fit = self.fit
        if any(item.among(fit.report.notes) for item in FALSE_BENDS):
            return (
                f"{self._line()} A line is rejected, but the fault in the note can cause that. "
                "Mend it, and fit again."
            )
        if flaw := self.flaw_of_the_figure():
            average = "The best line" if fit.answers.best_line else self._line()[:-1]
            return (
                f"{average}, and that a line is rejected. The curve is not worth a figure, since "
                f"{flaw}.{self._to_bounds}"
            )
        text = "The curve, since a line is rejected."
        if fit.control and self._can_hardly_show_a_bend:
            text += " Its bends rest on the assumption above, as the instruments hardly show one."
        return " ".join(filter(None, [text, fit.evaluator.band_kind.caveat]))

    def _of_no_bend(self) -> str:
        fit = self.fit
        if fit.derivative is None:
            finding = "All the regressors are categories, so there is no curve."
            if self.sample.to_treatment_effect:
                finding += " Run marginal_treatment_effect() to see for whom the effect is larger."
            return f"{self._line()} {finding}"
        if fit.lines is not None and verdict.disagree(fit.lines) and not self._is_2sls_biased:
            return (
                "2SLS with each instrument alone. A line is not rejected, but the instruments "
                "disagree on its slope."
            )
        if self.line is None:
            return f"{self._line()} This fit has no test of a bend.{self._to_bounds}"
        answer = fit.answers.best_line or fit.answers.headline
        if fit.lines is None or answer is None:
            return f"{self._line()} A line is not rejected."
        name = "the best line" if fit.answers.best_line else "the average"
        no_bend = "A line is not rejected."
        if self._can_hardly_show_a_bend and fit.control is None:
            no_bend = "The instruments can show only a line."
        finding = self._beside_2sls(answer.estimate, fit.lines.tsls)
        return f"{self._line()} {no_bend} Allowing for a bend, {name} {finding}.{self._to_bounds}"

    @property
    def _is_2sls_biased(self) -> bool:
        diagnostics = self.fit.diagnostics
        return diagnostics is not None and verdict.is_2sls_biased(self.sample, diagnostics)

    @property
    def _can_hardly_show_a_bend(self) -> bool:
        diagnostics = self.fit.diagnostics
        return diagnostics is not None and shapes_seen(diagnostics.first_stage) in (0, 1)

    def _beside_2sls(self, average: Estimate, tsls: Estimate) -> str:
        if loss := verdict.loss_of_precision(average, tsls):
            return loss
        if not is_far_from(average, tsls):
            is_lost = (tsls.pvalue or 0.0) <= tsls.alpha < (average.pvalue or 0.0)
            return "agrees with 2SLS" + ", but is not significant" * is_lost
        if self.gap_needs_no_bend():
            return "differs from 2SLS, since it also uses curved functions of the instruments"
        return "differs from 2SLS, through bends that the data do not confirm"

    def _line(self) -> str:
        """A sentence that names the one number to report, if the curve is not to be."""
        fit = self.fit
        if fit.lines is None or fit.diagnostics is None:
            if fit.answers.best_line and not (fit.control and fit.control.is_rejected):
                return "The best line."
            if fit.control is not None:
                return "No estimate on this scale."
            return "The average." if self.sample.endogenous else "The average, as an association."
        if not self._is_2sls_biased:
            return "2SLS."
        if self.line is None and fit.diagnostics.first_stage.method == "index":
            return "The first row, since the instruments are too weak or too many for 2SLS."
        return f'The line of {LINE}, first_stage="index", since 2SLS leans toward OLS here.'

    @property
    def _to_bounds(self) -> str:
        lines = self.fit.lines
        if not (lines and to_bounds(self.sample)):
            return ""
        if self.is_line_rejected or (lines.tsls.pvalue or 0.0) > self.fit.alpha:
            return " Run bounds() with a shape that you can defend."
        return " Run bounds() to see how large a bend would overturn the sign."


def is_far_from(average: Estimate, tsls: Estimate) -> bool:
    """Whether the two differ by over twice the larger of their errors."""
    return abs(average.estimate - tsls.estimate) > 2 * max(average.se or 0.0, tsls.se or np.inf)
