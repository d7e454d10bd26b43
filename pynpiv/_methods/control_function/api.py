"""The entry point `control_function`."""

from collections.abc import Sequence
from typing import Any, Literal

from pynpiv import _options
from pynpiv._methods.control_function.fit import ControlFunction
from pynpiv._methods.control_function.published import PublishedControlFunction
from pynpiv._pipeline.method import Method
from pynpiv._pipeline.run import run
from pynpiv._results.curves.result import NPIVResult
from pynpiv._typing import Frame, Seed


def control_function(
    formula: str,
    data: Frame,
    newdata: Frame | None = None,
    *,
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian",
    offset: str | None = None,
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
    penalty: float | None = None,
    monotone: Literal["increasing", "decreasing"] | None = None,
    deriv_index: int | str = _options.FIRST,
    deriv_order: int = 1,
    alpha: float = 0.05,
    band: Literal["bias-aware", "robust", "plain"] = _options.BIAS_AWARE,
    boot_num: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
    compat: Literal["paper"] | None = None,
    degree: int | None = None,
    control_degree: int | None = None,
) -> NPIVResult:
    """Estimate a curve in one endogenous regressor, with a control function for its confounding.

    This assumes more than the other estimators: that the instruments shift everyone's regressor by
    the same amount, on its own scale or a transformed one, and that rows which would have had the
    same regressor without that shift are alike (after Newey, Powell and Vella). In return a curve
    takes far less of the instruments, so that a binary one is enough. The fit tests the
    assumption as far as the data can. Where it fails, the bends may be wrong.

    Parameters
    ----------
    formula : str
        `"y ~ x | instruments"`, where x has over two values. Exogenous regressors go on both sides.
    family : {"gaussian", "binomial", "poisson"}
        "binomial" takes outcomes from 0 to 1 with the logit link, and "poisson" counts and other
        amounts with the log link. Both allow for overdispersion. The result is then the mean
        outcome if everyone had x, and its `link` is the curve on the link's scale. For
        successes out of trials, give their share as the outcome and the trials as `frequency`.
    offset : str, optional
        A column or an expression that is added on the link's scale, such as `"log(years)"`.
    data, newdata, controls, weights, frequency, cluster, subset, na_action
        As in `npiv`. The data may be Dask's. Numeric controls may bend.
    absorb, hac, hac_lags, spatial, spatial_km, small_sample, first_stage
        As in `npiv`.
    penalty : float, optional
        The weight of h's curvature; it has no units. By default, by restricted likelihood.
    monotone : {"increasing", "decreasing"}, optional
        Constrain the curve along `deriv_index`. Errors and bands stay the free fit's.
    band : {"bias-aware", "plain"}
        The uniform band allows for the bias of smoothing. Only under `compat` is it plain.
    deriv_index, deriv_order, alpha, boot_num, seed, progress
        As in `npiv`. The order is 1 or 2.
    compat : {"paper"}, optional
        Run Newey, Powell and Vella's estimator with a power series, or under a link two-stage
        residual inclusion. The first stage is then linear, and the controls do not bend.
    degree, control_degree : int, optional
        Under `compat`, the degree of the curve, by default 2, and that of the polynomial in the
        first stage's residual, by default the same. The result's `polynomial` has the coefficients.

    Returns
    -------
    NPIVResult

    References
    ----------
    Newey, W., Powell, J. and Vella, F. (1999). Nonparametric estimation of triangular simultaneous
    equations models. Econometrica.

    Kim, K. and Petrin, A. (2011). A new control function approach for non-parametric regressions
    with endogenous variables. NBER working paper. The control is taken net of the instruments, as
    there.

    Blundell, R. and Powell, J. (2003). Endogeneity in nonparametric and semiparametric regression
    models. Advances in Economics and Econometrics. The mean outcome under a link is their average
    structural function.

    The default's control terms, penalties and band are this package's own. The result's `methods()`
    says which steps ran, and whose each is.

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> fit = control_function("food ~ logexp | logwages", load_engel95().query("nkids == 1"))
    >>> fit.test("decreasing").reject, fit.test("valid_control").reject
    (False, False)
    >>> formula = "leisure ~ logexp | logwages"
    >>> textbook = control_function(formula, load_engel95(), controls="nkids", compat="paper")
    >>> textbook.polynomial[["estimate", "se"]].round(4).to_numpy().tolist()
    [[-0.407, 0.2211], [0.0502, 0.0208]]
    """
    return run(_method, locals())


def _method(compat: Any, degree: Any, control_degree: Any, **shared: Any) -> Method:
    if _options.asks_for_the_paper(compat, degree=degree, control_degree=control_degree):
        return PublishedControlFunction(degree=degree, control_degree=control_degree, **shared)
    return ControlFunction(**shared)
