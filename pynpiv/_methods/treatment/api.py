"""The entry point `marginal_treatment_effect`."""

from collections.abc import Sequence
from typing import Any, Literal

from pynpiv._methods.treatment.fit import MarginalEffect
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
    shape: Literal["spline", "linear", "normal"] = "spline",
    propensity: Literal["probit", "logit"] = "probit",
    flexible_controls: bool = True,
    alpha: float = 0.05,
    band: Literal["bias-aware", "robust"] = "bias-aware",
    boot_num: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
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
    band : {"bias-aware"}
        The uniform band, which allows for the bias of smoothing. There is no other here.
    alpha, boot_num, seed, progress
        As in `npiv`.

    Returns
    -------
    TreatmentResult

    References
    ----------
    Heckman, J. and Vytlacil, E. (2005). Structural equations, treatment effects, and econometric
    policy evaluation. Econometrica. The curve and its averages are defined there.

    Brinch, C., Mogstad, M. and Wiswall, M. (2017). Beyond LATE with a discrete instrument. Journal
    of Political Economy. The outcome is regressed in each arm, as there.

    The penalties, the terms that let selection differ with the controls, and the band are this
    package's own.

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
    return with_sample(MarginalEffect.result, MarginalEffect, locals())
