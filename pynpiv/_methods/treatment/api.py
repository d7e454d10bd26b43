"""The entry point `marginal_treatment_effect`."""

from collections.abc import Sequence
from typing import Any, Literal

from pynpiv import _options
from pynpiv._methods.treatment.fit import MarginalEffect
from pynpiv._methods.treatment.published import PublishedMarginalEffect
from pynpiv._pipeline.preamble import with_sample
from pynpiv._results.treatments.result import TreatmentResult
from pynpiv._typing import Frame, Seed


def marginal_treatment_effect(
    formula: str,
    data: Frame,
    newdata: Frame | None = None,
    *,
    controls: str | list[str] | None = None,
    weights: Any = None,
    frequency: Any = None,
    cluster: Any = None,
    subset: Any = None,
    na_action: Literal["drop", "raise"] = "drop",
    absorb: str | list[str] | None = None,
    hac: Any = None,
    hac_lags: int | None = None,
    spatial: Sequence[str] | None = None,
    spatial_km: float | None = None,
    small_sample: Literal["auto", "jackknife", "stata", "none"] = "auto",
    first_stage: Literal["auto", "basis", "index"] = "auto",
    shape: Literal["spline", "linear", "normal"] = _options.SPLINE,
    propensity: Literal["probit", "logit"] = "probit",
    flexible_controls: bool = _options.TRUE,
    alpha: float = 0.05,
    band: Literal["bias-aware", "robust", "plain"] = _options.BIAS_AWARE,
    boot_num: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
    compat: Literal["paper"] | None = None,
    degree: int | None = None,
    approach: Literal["separate", "local_iv"] | None = None,
) -> TreatmentResult:
    """Estimate how a binary treatment's effect varies with people's resistance to being treated.

    A person is treated if their resistance u, which is uniform from 0 to 1, is below their
    propensity. The marginal treatment effect is the mean effect at each u (Heckman and Vytlacil).
    Beyond a valid instrument, it assumes that the instruments move everyone the same way, and that
    the controls shift the effect by the same amount at every resistance.

    Parameters
    ----------
    formula : str
        `"outcome ~ treatment | instruments"`. The treatment takes two values. The higher number,
        True, or the later of ordered categories is treated. Of other labels the later one is, with
        a warning. Regressors that are on both sides become controls.
    newdata : dict or DataFrame, optional
        The resistances at which to report the curve, as in `{"u": [0.25, 0.5, 0.75]}`. By default
        they span the central 95% of the propensities.
    data, controls, weights, frequency, cluster, subset, na_action
        As in `npiv`. The data may be Dask's. The controls may change the effect.
    absorb, hac, hac_lags, spatial, spatial_km, small_sample, first_stage
        As in `npiv`. An absorbed effect is the same for the treated and the untreated.
    shape : {"spline", "linear", "normal"}
        The curve is a spline that chooses its own smoothness, a line in u, or a line in the normal
        quantile of u. The last two match the literature, but mislead if the shape is wrong. With
        the spline, the propensity's index may also bend in the instruments.
    propensity : {"probit", "logit"}
        The model for the probability of treatment.
    flexible_controls : bool
        Whether the controls may bend, in the propensity and in the outcome. If they may not, a
        curved control can pass for an effect that varies. With the spline, it also lets selection
        on the unobserved differ with the controls, as it does if the outcome is binary.
    band : {"bias-aware", "plain"}
        The uniform band allows for the bias of smoothing. Only under `compat` is it plain.
    alpha, boot_num, seed, progress
        As in `npiv`.
    compat : {"paper"}, optional
        Run the published estimator: a plain probit or logit, controls that do not bend, and a curve
        that is a polynomial in u, unless `shape` is "linear" or "normal".
    degree : int, optional
        Under `compat`, the degree of that polynomial; by default 2.
    approach : {"separate", "local_iv"}, optional
        Under `compat`, whether the outcome is regressed in each arm, which is the default, or on a
        polynomial in the propensity. Local IV needs one more value of the instruments.

    Returns
    -------
    TreatmentResult

    References
    ----------
    Heckman, J. and Vytlacil, E. (2005). Structural equations, treatment effects, and econometric
    policy evaluation. Econometrica. The curve and its averages are defined there.

    Brinch, C., Mogstad, M. and Wiswall, M. (2017). Beyond LATE with a discrete instrument. Journal
    of Political Economy. The outcome is regressed in each arm, as there.

    Heckman, J., Urzua, S. and Vytlacil, E. (2006). Understanding instrumental variables in models
    with essential heterogeneity. Review of Economics and Statistics. Local IV is as there.

    The default's penalties, its terms that let selection differ with the controls, and its band are
    this package's own. The result's `methods()` says which steps ran, and whose each is.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> u, cost = rng.random((2, 20_000))
    >>> treated = u < 0.9 - 0.8 * cost
    >>> data = {"y": treated * (2 - 3 * u) + rng.normal(size=20_000), "d": treated, "cost": cost}
    >>> fit = marginal_treatment_effect("y ~ d | cost", data)
    >>> fit.test("constant").reject
    True
    >>> fit.effects.estimate.sort_values().index[[0, -1]].tolist()
    ['ATU', 'ATT']
    """
    return with_sample(MarginalEffect.result, _estimator, locals())


def _estimator(compat: Any, degree: Any, approach: Any, **shared: Any) -> MarginalEffect:
    if _options.asks_for_the_paper(compat, degree=degree, approach=approach):
        return PublishedMarginalEffect(degree=degree, approach=approach, **shared)
    return MarginalEffect(**shared)
