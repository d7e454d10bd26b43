"""What goes into the summary of a marginal treatment effect."""

from pynpiv._instruments.identification import instrument_values
from pynpiv._results.curves.summary import first_stage_facts, sample_facts
from pynpiv._results.powers import term_of_power
from pynpiv._results.tables.text import Summary, Table, estimates_table, percent, verdict
from pynpiv._results.treatments.fit import MARGIN, TreatmentFit
from pynpiv._sample import Sample
from pynpiv._sample.variables import FEW_VALUES

ASSUMPTIONS = (
    "the instruments are valid and move everyone the same way, and a control shifts the effect "
    "equally at every resistance"
)
SHAPES = {"linear": "a line in the resistance", "normal": "that of normal selection"}
APPROACHES = {None: "", "separate": ", by the separate approach", "local_iv": ", by local IV"}
#: Compliance is one-sided if the instruments can shrink an arm to this share of its largest size.
NEARLY_NONE = 0.01


def summarise(sample: Sample, fit: TreatmentFit) -> Summary:
    linear = fit.diagnostics.linear
    rows = list(fit.estimates().items())
    rows[1:1] = [("  linear 2SLS", linear.tsls), ("  linear OLS", linear.ols)]
    reach = fit.reach
    which = "all" if reach.share == 1 else f"{percent(reach.share)} of"
    shares = [f"{share:.0%} of the {k}" for k, share in fit.extrapolated.items() if k != MARGIN]
    findings = [
        (
            MARGIN,
            f"resistance {reach.low:.2f} to {reach.high:.2f}, {which} the propensities",
        ),
        ("Extrapolated", ", ".join(shares)),
        ("Constant effect", verdict(fit.test)),
        *first_stage_facts(sample, fit.diagnostics, None, has_lines=True),
        ("Instruments move", f"the mean propensity from {reach.least:.2f} to {reach.most:.2f}"),
        ("Assumes", ASSUMPTIONS),
    ]
    errors = sample.errors.label(fit.evaluator.dof)
    facts = [("Formula", sample.formula), *sample_facts(sample, errors), *_model(sample, fit)]
    heading = f"Effect of {sample.regressors[0].label(1)}"
    tables = [estimates_table(heading, rows), Table(findings), Table(facts)]
    if fit.is_published and (powers := fit.powers):
        of_u = [(term_of_power("u", power), item) for power, item in powers.items()]
        tables.insert(1, estimates_table("Polynomial", of_u))
    return Summary(fit.title, tables, [*fit.notes, *_remarks(sample, fit)])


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
    # The tails of a strong continuous instrument also leave one arm nearly empty.
    is_discrete = instrument_values(sample) <= FEW_VALUES
    if is_discrete and reach.least < NEARLY_NONE * reach.most:
        notes.append(
            "Nobody is treated without the instrument, so those whom it moves are the treated. "
            "Report the ATT, which is the average that the data determine."
        )
    elif is_discrete and 1 - reach.most < NEARLY_NONE * (1 - reach.least):
        notes.append(
            "At some value of the instruments everybody is treated, so those whom they can move "
            "are the untreated. Report the ATU, which is the average that the data determine."
        )
    elif instrument_values(sample) == 2:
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
