"""The account of a fit, for the summary."""

from pynpiv._methods.average_derivative.estimators import EFFICIENT
from pynpiv._methods.average_derivative.tuning import AverageTuning, SplineSieve
from pynpiv._methods.average_derivative.variance import ConditionalVariance
from pynpiv._results.curves.fit import Report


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
    return Report(
        "Average derivative",
        tuple(details),
        tuning.estimator,
        True,
        is_published=variance.is_published,
    )
