"""Which instruments a fit uses, and the one rule for warning that they are weak or too many."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pynpiv._call import warn
from pynpiv._errors import WeakInstrumentWarning
from pynpiv._inference.scores import Scores
from pynpiv._instruments.features import Features
from pynpiv._instruments.index import SCALE, on_index, scale_index
from pynpiv._instruments.strength import Strength
from pynpiv._sample import Rows, Sample
from pynpiv._sample.far_values import far_value
from pynpiv._typing import Array

#: The usual rule of thumb for a first-stage F statistic.
WEAK_F = 10.0
#: With concentration mu^2, each function of the instruments beyond those that h needs pulls the
#: fit about rho / mu standard errors toward OLS, where rho is the endogeneity. These bound that
#: pull at rho = 1. One instrument is allowed more, since an index adds nothing to it but thrift.
MAX_BIAS, MAX_BIAS_OF_ONE = 0.3, 0.9
#: By simulation with judges: how much an index's noise lessens the functions that it can carry.
NOISE = 15.0
#: A pull of more standard errors than this is warned of.
WARNED_BIAS = 0.6
ASKED = "as asked"
Surplus = Callable[[Sample], float]


@dataclass(frozen=True, eq=False)
class Instruments:
    #: The sample as the method is to see it.
    sample: Sample
    #: Why it has the basis, or the index.
    reason: str
    strength: Strength
    concentration: float
    #: The endogenous column for which the instruments are weak, if any.
    weak: int | None
    #: Makes the sample on the index.
    indexed: Callable[[], Sample]

    @property
    def one_for_each(self) -> Sample:
        """The sample with one numeric instrument for each endogenous column."""
        is_ready = self.sample.has_one_numeric_instrument or self.sample.indexed
        return self.sample if is_ready else self.indexed()

    def warn(self, surplus: float, scores: Scores | None, error: float) -> bool:
        """Warn if the instruments are weak or too many, and say whether they are.

        `surplus` counts the functions of them that the fit had to spare, and `error` is the
        standard error of its average slope, per standard deviation of x.
        """
        mu2 = self.concentration
        sample = self.sample
        if sample.indexed and sample.is_reordered and self.strength.index.folds.unit is None:
            warn(
                "The Dask DataFrame gives its rows in a new order in each pass, so they do not "
                "keep their folds and the index leans toward OLS. Call .persist() on it first."
            )
        if self.strength.ignored:
            _warn_of_shared_shocks(sample, self.strength.ignored[0])
        if self.weak is not None:
            _warn_of_weakness(sample, self.strength, self.weak)
            return True
        if surplus <= 1 or math.isinf(mu2):
            return False
        pull = nagar_bias(surplus, mu2)
        if pull > WARNED_BIAS and scores is not None:
            features = self.strength.features
            noise = self.strength.noise
            work = partial(_products, scores.residuals, features)
            square, products = sample.total(work, "First stage", 4 * features.size)
            sigma_u = math.sqrt(max(square, 1e-300) / sample.nobs)
            pull *= min(np.abs(products / (sample.nobs * sigma_u * noise)).max(), 1.0)
            if pull > WARNED_BIAS:  # that is in a line's errors, and a curve's may be larger
                pull /= max(error * noise.min() * math.sqrt(mu2) / sigma_u, 1.0)
        is_ols = surplus >= min(sample.nobs / 2, mu2)
        if is_ols or pull > WARNED_BIAS:
            effect = f"pull the fit about {pull:.1f} standard errors toward OLS"
            remedy = 'Use first_stage="index", without compat or K_w_segments.'
            warn(
                f"The instruments give about {surplus:.0f} more functions than h needs. For their "
                f"strength so many {'make the fit in effect OLS' if is_ols else effect}. "
                + ("Ask for a simpler curve." if sample.indexed else remedy),
                WeakInstrumentWarning,
            )
        return bool(is_ols or pull > WARNED_BIAS)


def nagar_bias(surplus: float, mu2: float) -> float:
    """Nagar's bias, allowing that a fit which has moved toward OLS hides some endogeneity."""
    return (surplus - 1) * math.sqrt(mu2 + surplus) / mu2


def choose(
    sample: Sample, strength: Strength, asked: str, surplus: Surplus, max_bias: float
) -> Instruments:
    """`asked` is the option `first_stage`. The `surplus` and `max_bias` are the method's."""
    # With few clusters or rows to each instrument, a robust F is far too large.
    counted = slice(int(4 * strength.count > min(sample.errors.units)), 2)
    best = np.fmax.reduce(strength.figures[:, counted], axis=1)
    weak = int(best.argmin()) if best.min() < WEAK_F else None
    plain = strength.uncorrected[:, counted if strength.count == 1 else slice(1, 2)]
    mu2 = max(float(np.fmax.reduce(plain, axis=1).min()), 1.0)

    has_slopes = any(item.is_slope for item in sample.instruments)
    method = asked
    reason = ASKED
    if asked == "auto":
        extra = math.inf if has_slopes else surplus(sample)
        max_bias = max_bias if strength.count == 1 else MAX_BIAS
        least = 2 * len(best) - 1  # about what the indexes themselves have to spare
        method = "basis" if extra <= max(max_bias * math.sqrt(mu2), least) else "index"
        reason = "by default"
    indexed = partial(_indexed, sample, strength, mu2, surplus)
    used = sample if method == "basis" else indexed()
    return Instruments(used, reason, strength, mu2, weak, indexed)


def _indexed(sample: Sample, strength: Strength, mu2: float, surplus: Surplus) -> Sample:
    index = strength.index
    roles = strength.features.regressor
    # The folds share the noise of a fitted index, and its curved functions magnify that.
    noise = 1 + NOISE * (strength.count - 1) / mu2
    mu2 /= noise
    sample = replace(sample, index_noise=noise)
    if of_scale := scale_index(sample, strength.features, index):
        both, t2 = of_scale
        wanted = np.append(index.predictions, both.predictions)
        richer = on_index(sample, both, wanted, np.append(roles, SCALE), mu2)
        if surplus(richer) <= MAX_BIAS * math.sqrt(mu2 + t2):
            return richer
    return on_index(sample, index, index.predictions, roles, mu2)


def _warn_of_weakness(sample: Sample, strength: Strength, column: int) -> None:
    regressor = strength.features.regressor[column]
    name = sample.regressors[regressor].name
    F, index_F, _ = strength.figures[column]
    linear = "" if math.isnan(F) else f"the first stage's F is {F:.1f}, and "
    verdict = "are weak"
    remedy = "Find stronger instruments."
    if far := far_value(sample, regressor):
        verdict = "look weak"
        remedy = f"The outlier {far[0]:,g} may be the cause, so mend it first."
    warn(
        f"The instruments {verdict} for {name!r}: {linear}the F of their index is {index_F:.1f}. "
        f"Below {WEAK_F:g}, a fit leans toward OLS and its intervals can be too narrow. {remedy}",
        WeakInstrumentWarning,
    )


def _warn_of_shared_shocks(sample: Sample, way: int) -> None:
    name = sample.errors.names[way]
    warn(
        f"Each instrument lies within one or two values of {name!r}, so its effect cannot be told "
        "from a shock that their rows share. So the folds and both F ignore the clusters. If "
        "there are such shocks, F is too large and the fit leans toward OLS. Cluster instead by "
        "what was assigned at random, such as the docket, or leave out cluster if each row was.",
        WeakInstrumentWarning,
    )


def _products(residuals: Callable[[Rows], Array], features: Features, rows: Rows) -> Any:
    u = residuals(rows)
    return rows.weights @ u**2, features.endogenous_at(rows) @ (rows.weights * u)
