"""The account of a fit, for the summary and the methods paragraph."""

from pynpiv import _references as works
from pynpiv._methods.average_derivative.estimators import EFFICIENT
from pynpiv._methods.average_derivative.tuning import AverageTuning, NeuralSieve, SplineSieve
from pynpiv._methods.average_derivative.variance import ConditionalVariance
from pynpiv._references import listed
from pynpiv._results.curves.fit import Report

MIRRORED = (
    "The exogenous regressors' terms instrument themselves without a further degree, which is this "
    "package's own choice."
)
NAMES = {
    "P-ISMD": "simple plug-in",
    "OP-OSMD": "efficient plug-in",
    "IS": "simple score",
    "ES": "efficient score",
}


def report_of(
    tuning: AverageTuning, variance: ConditionalVariance, is_weighted: bool, folds: int | None
) -> Report:
    sieve = tuning.sieve
    if isinstance(sieve, SplineSieve):
        kind = f"splines of degree {sieve.degree}, {sieve.knots} interior knots, J = {tuning.J}"
    else:
        layers = " and ".join(map(str, sieve.hidden))
        kind = f"network of {layers} {sieve.activation} units, {len(tuning.loss)} steps"
    details = [("Sieve", kind), ("Shrinkage", f"{sieve.shrinkage:g}")]
    if sieve.linear:
        details.append(("Linear in", ", ".join(map(str, sieve.linear))))
    if sieve.additive:
        details.append(("Additive in", "; ".join(", ".join(map(str, g)) for g in sieve.additive)))
    details.append(("Instrument basis", f"K = {tuning.K}"))
    if tuning.estimator.removesuffix("-X").lower() in EFFICIENT:
        details.append(
            ("Conditional variance", f"{variance.fixed_neighbours or ''} {variance.method}".strip())
        )
    if is_weighted:
        details.append(("Weight function", "given"))
    if folds:
        details.append(("Cross-fitting", f"{folds} folds"))
    percentiles = f"bootstrap percentiles, {len(tuning.draws)} draws"
    details.append(("Interval", percentiles if tuning.draws else "influence function"))
    steps = _steps(tuning, variance, is_weighted, folds)
    return Report(
        "Average derivative",
        tuple(details),
        tuning.estimator,
        average_first=True,
        is_published=variance.is_published,
        steps=tuple(steps),
    )


def _steps(
    tuning: AverageTuning, variance: ConditionalVariance, is_weighted: bool, folds: int | None
) -> list[str]:
    sieve = tuning.sieve
    estimator = tuning.estimator.removesuffix("-X")
    steps = [
        f"The {'weighted ' * is_weighted}average derivative is the {NAMES[estimator]} estimator "
        f"({estimator}) of {works.CHEN_CHEN_TAMER}."
    ]
    if isinstance(sieve, SplineSieve):
        products = ", with the products of any pairs" * sieve.interactions
        steps.append(
            f"The sieve has J = {tuning.J} functions: splines of degree {sieve.degree} with "
            f"{sieve.knots} interior knots{products}."
        )
    else:
        steps += _network(sieve, len(tuning.loss), variance.is_published)
    if sieve.linear:
        steps.append(f"The curve is linear in {listed(list(map(str, sieve.linear)))}.")
    if sieve.additive:
        groups = [" with ".join(map(str, group)) for group in sieve.additive]
        steps.append(f"It is additive in {listed(groups)}.")
    steps.append(f"The instruments' basis has K = {tuning.K} functions.")
    if sieve.shrinkage:
        steps.append(
            f"A penalty of {sieve.shrinkage:g} / n on the curve's nonlinear part is this "
            "package's own."
        )
    if estimator.lower() in EFFICIENT:
        steps.append(_variance(variance, estimator))
    if folds:
        steps.append(
            f"The score is cross-fitted over {folds} folds. Its error's allowance for the gap from "
            "the fit on all the rows is this package's own."
        )
    if tuning.draws:
        return [
            *steps,
            f"The interval takes the percentiles of {len(tuning.draws):,} draws of their "
            "multiplier bootstrap.",
        ]
    steps.append("The interval comes from the influence function.")
    if estimator == "OP-OSMD" or (estimator == "ES" and not variance.is_published):
        steps.append("Projecting its Riesz term on the instruments is this package's own step.")
    return steps


def _network(sieve: NeuralSieve, count: int, is_published: bool) -> list[str]:
    layers = listed(list(map(str, sieve.hidden)))
    steps = [f"The sieve is a network with {layers} hidden {sieve.activation} units."]
    if is_published:
        steps.append(
            f"Each of its fits took {count:,} steps of full-batch Adam, with the constant and any "
            "linear terms solved by least squares."
        )
    additions = {
        "the line beside it": not is_published,
        "its training by L-BFGS": not is_published,
        "its weight decay": sieve.weight_decay,
        "the splines of any exogenous regressors": sieve.exogenous_splines,
    }
    if own := [name for name, is_used in additions.items() if is_used]:
        steps.append(f"This package's own additions are {listed(own)}.")
    return steps


def _variance(variance: ConditionalVariance, estimator: str) -> str:
    if variance.method == "projection":
        return (
            "The conditional variance is a projection on the instruments, with a floor that is "
            "this package's own."
        )
    if not variance.is_published:
        return (
            "The conditional variance is a mean over nearby rows. Their number, the floor and "
            "leaving out the row itself are this package's own."
        )
    in_score = ""
    if estimator == "ES" and variance.neighbours is None:
        in_score = ", and in the score over 50 in 1,000 rows, a number that grows with the sample"
    count = variance.fixed_neighbours
    return f"The conditional variance is the mean over the {count} nearest rows{in_score}."
