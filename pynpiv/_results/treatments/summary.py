"""What goes into the summary of a marginal treatment effect."""

from pynpiv._instruments.identification import instrument_values
from pynpiv._results.facts import (
    brief_first_stage_facts,
    brief_sample_facts,
    first_stage_facts,
    sample_facts,
)
from pynpiv._results.powers import term_of_power
from pynpiv._results.tables.text import Summary, Table, estimates_table, percent, verdict
from pynpiv._results.treatments.fit import MARGIN, TreatmentFit
from pynpiv._results.treatments.verdict import of_one_sided_compliance, verdict_on_a_treatment
from pynpiv._results.verdict import note_on_stata
from pynpiv._sample import Sample
from pynpiv._typing import Array

ASSUMPTIONS = (
    "the instruments are valid and move everyone the same way, and a control shifts the effect "
    "equally at every resistance"
)
SHAPES = {"linear": "a line in the resistance", "normal": "that of normal selection"}
APPROACHES = {None: "", "separate": ", by the separate approach", "local_iv": ", by local IV"}


def summarise(sample: Sample, fit: TreatmentFit, band: Array, details: bool) -> Summary:
    """`band` has the lower and upper edge of the curve's."""
    linear = fit.diagnostics.linear
    rows = list(fit.estimates().items())
    rows[1:1] = [("  linear 2SLS", linear.tsls), ("  linear OLS", linear.ols)]
    tables = [estimates_table(f"Effect of {sample.regressors[0].label(1)}", rows)]
    if fit.is_published and (powers := fit.powers):
        of_u = [(term_of_power("u", power), item) for power, item in powers.items()]
        tables.append(estimates_table("Polynomial", of_u))
    reach = fit.reach
    which = "all" if reach.share == 1 else f"{percent(reach.share)} of"
    shares = [f"{share:.0%} of the {k}" for k, share in fit.extrapolated.items() if k != MARGIN]
    findings = [
        (MARGIN, f"resistance {reach.low:.2f} to {reach.high:.2f}, {which} the propensities"),
        ("Extrapolated", ", ".join(shares)),
        ("Constant effect", verdict(fit.test)),
    ]
    errors = sample.errors.label(fit.evaluator.dof)
    found = verdict_on_a_treatment(sample, fit, band)
    if not details:
        facts = brief_sample_facts(sample, errors)
        facts += [*brief_first_stage_facts(sample, fit.diagnostics, fit.notes), *findings]
        notes = [*found.other_notes(fit.notes), *note_on_stata(linear)]
        return Summary(fit.title, [*tables, Table(facts)], notes, found.text)
    findings += [
        *first_stage_facts(sample, fit.diagnostics, None, has_lines=True),
        ("Instruments move", f"the mean propensity from {reach.least:.2f} to {reach.most:.2f}"),
        ("Assumes", ASSUMPTIONS),
    ]
    facts = [("Formula", sample.formula), *sample_facts(sample, errors), *_model(sample, fit)]
    notes = [*fit.notes, *note_on_stata(linear), *_remarks(sample, fit)]
    return Summary(fit.title, [*tables, Table(findings), Table(facts)], notes, found.text)


def _model(sample: Sample, fit: TreatmentFit) -> list[tuple[str, str]]:
    tuning = fit.tuning
    facts = []
    if count := len(sample.control_names):
        form = "may bend" if tuning.flexible_controls else "enter linearly"
        facts.append(("Controls", f"{count:,}; they {form}, and may change the effect"))
    spline = f"cubic spline with {tuning.edf:.1f} effective degrees of freedom"
    band = f"{percent(1 - fit.evaluator.alpha)} {fit.evaluator.band_kind.label}"
    curve = (
        f"polynomial of degree {tuning.degree}"
        if tuning.degree
        else SHAPES.get(tuning.shape, spline)
    )
    return [
        *facts,
        ("Propensity", tuning.propensity + ", free to bend" * (tuning.shape == "spline")),
        ("Curve", curve + APPROACHES[tuning.approach]),
        ("Uniform band", f"{band}, counting the propensity's error"),
    ]


def _remarks(sample: Sample, fit: TreatmentFit) -> list[str]:
    reach = fit.reach
    notes = []
    if instrument_values(sample) == 2 and not of_one_sided_compliance(sample, reach):
        notes.append(
            f"The instrument takes two values, and moves only {reach.most - reach.least:.0%} of "
            "the people. Their average effect needs no more assumptions than 2SLS. The curve's "
            "shape and the other averages rest on the model."
        )
    if fit.tuning.degree and (caveat := fit.evaluator.band_kind.caveat):
        notes.append(caveat)
    elif fit.tuning.shape in SHAPES:
        notes.append(
            f'The errors hold only if shape="{fit.tuning.shape}" is right. The default spline '
            "allows for other shapes."
        )
    is_default = fit.tuning.shape == "spline" and fit.tuning.flexible_controls
    if sample.control_names and not is_default:
        notes.append(
            "This model takes selection to be the same whatever the controls are, which is false "
            "for a binary, count or censored outcome. The defaults allow for a difference."
        )
    if sample.control_names and not fit.tuning.flexible_controls:
        notes.append("The controls enter linearly, so a curved one can pass for a varying effect.")
    notes.append(
        "A person is treated if their resistance is below their propensity. The ATE is the effect "
        "on everyone, the ATT on the treated, and the ATU on the untreated."
    )
    return notes
