"""The entry points `npiv` and `npiv_choose_J`."""

from collections.abc import Sequence
from typing import Any, Literal

from pynpiv import _options
from pynpiv._errors import NPIVError
from pynpiv._methods.sieve.fit import SieveTSLS
from pynpiv._methods.sieve.tuning import JChoice
from pynpiv._pipeline.options import Options
from pynpiv._pipeline.preamble import instruments_for, with_sample
from pynpiv._pipeline.run import run
from pynpiv._results.curves.result import NPIVResult
from pynpiv._sample import Sample, from_arrays
from pynpiv._sieves.scores import scores_of
from pynpiv._typing import Frame, Seed


def npiv(
    formula: Any = None,
    data: Frame = None,
    newdata: Frame | None = None,
    *,
    Y: Any = None,
    X: Any = None,
    W: Any = None,
    X_eval: Any = None,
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
    basis: Literal["tensor", "additive", "glp"] = "tensor",
    knots: Literal["uniform", "quantiles"] = "uniform",
    J_x_degree: int = 3,
    J_x_segments: int | None = None,
    K_w_degree: int = 4,
    K_w_segments: int | None = None,
    K_w_smooth: int = 2,
    X_min: Any = None,
    X_max: Any = None,
    W_min: Any = None,
    W_max: Any = None,
    X_grid: Any = None,
    grid_num: int = 50,
    check_is_fullrank: bool = False,
    monotone: Literal["increasing", "decreasing"] | None = None,
    deriv_index: int | str = _options.FIRST,
    deriv_order: int = 1,
    alpha: float = 0.05,
    band: Literal["cck", "robust", "bias-aware"] = "cck",
    ucb_h: bool = True,
    ucb_deriv: bool = True,
    boot_num: int | None = None,
    compat: Literal["R"] | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
) -> NPIVResult:
    """Estimate h in Y = h(X) + u, E[u | W] = 0, by B-spline sieve two-stage least squares.

    Unless the segments are given, the size of the sieve and the uniform bands are the data-driven
    ones of Chen, Christensen and Kankanala (2024).

    Parameters
    ----------
    formula : str
        `"y ~ regressors | instruments"`, with exogenous regressors on both sides, or
        `"y ~ exogenous | endogenous | instruments"`. With arrays, call `npiv(Y, X, W)`.
    data : DataFrame
        A pandas, polars or Dask DataFrame, or a dict of arrays.
    newdata : DataFrame, optional
        The rows at which to report the curve, and over which the bands are uniform. By default
        the sample, or a grid for a Dask DataFrame.
    Y, X, W : array_like, optional
        The outcome, regressors and instruments, in place of a formula and data.
    X_eval : array_like, optional
        In place of `newdata`: values of the regressors themselves, a column for each.
    controls : str or list of str, optional
        Exogenous terms that enter linearly, such as `"age + C(region)"`. h is the curve at their
        means.
    weights : str or array_like, optional
        Sampling weights: a column's name, or a weight for each row. They change no count of rows.
    frequency : str or array_like, optional
        Whole numbers, each the number of rows that this row stands for. The fit is that of the
        repeated rows, so `nobs` is their sum.
    cluster : str or array_like, optional
        The clusters within which errors may be correlated: a column's name, or a label for each
        row. A list of two names clusters both ways.
    subset : str or array_like, optional
        A query or a mask that selects the rows to use.
    na_action : {"drop", "raise"}
        Whether rows with missing values are dropped with a warning, or refused.
    absorb : str or list of str, optional
        Fixed effects, as in `"firm + year"`, or `"court:year"` for their cells. h is the curve at
        the average effects. Rows that are alone in a level are dropped.
    hac : str or array_like, optional
        The times, as numbers or dates, for errors that are correlated over them: Newey and West's
        in a series, and Driscoll and Kraay's in a panel.
    hac_lags : int, optional
        By default they follow the scores' persistence, and critical values allow for them.
    spatial : list of str, optional
        The columns of latitude and longitude, in degrees, for Conley's errors, which are correlated
        between nearby places and among all the rows at one place.
    spatial_km : float, optional
        The distance in kilometres at which the weight of that correlation reaches zero. By default
        it follows how far apart the scores stay correlated.
    small_sample : {"auto", "jackknife", "stata", "none"}
        The correction of errors and bands. "auto" corrects for leverage with up to 200 effective
        clusters, periods, places or rows, and allows for absorbed effects and long lags or cutoffs.
        Its intervals take Bell and McCaffrey's degrees of freedom.
    first_stage : {"auto", "basis", "index"}
        The fit's instruments: the method's own functions of all of them, or a few functions of
        one cross-fitted index for each endogenous regressor. "auto" takes the index where the
        former are so many that they would pull the fit toward OLS.
    basis : {"tensor", "additive", "glp"}
        How the splines of several variables are combined.
    knots : {"uniform", "quantiles"}
        Whether break points are equally spaced or at quantiles.
    J_x_degree, K_w_degree : int
        The degrees of the splines in the regressors and in the instruments.
    J_x_segments, K_w_segments : int, optional
        Their numbers of segments. Giving `J_x_segments` turns the data-driven choice off.
    K_w_smooth : int
        Unless given, the instruments have `2**K_w_smooth` times the regressors' segments.
    X_min, X_max, W_min, W_max : float or array_like, optional
        The ends of uniform knots, for all variables or for each. By default, the sample's.
    X_grid : array_like, optional
        The values of the regressors at which candidates for J are compared.
    grid_num : int
        Without `X_grid`, the number of such points for each regressor.
    check_is_fullrank : bool
        Whether to refuse a basis with columns that the data do not determine.
    monotone : {"increasing", "decreasing"}, optional
        Constrain h along the regressor `deriv_index`. Errors and bands stay the free fit's.
    deriv_index : int or str
        The regressor to differentiate in: its name, or its number counting from 1. Left alone,
        it is the first that is not a category.
    deriv_order : int
        The order of the derivative.
    alpha : float
        One minus the level of bands and intervals.
    band : {"cck", "robust", "bias-aware"}
        "cck" is the paper's band, which is asymptotic. The others are wider, and keep their level
        in finite samples. "robust" reports a finer fit. "bias-aware" keeps the curve, and gives it
        the band that the other estimators have.
    ucb_h, ucb_deriv : bool
        Whether to report the band for h, and for its derivative.
    boot_num : int, optional
        The number of bootstrap draws: 1999, or 99 with `compat="R"`.
    compat : {"R"}, optional
        Reproduce what R's npiv gives after `set.seed(seed)`.
    seed : int or numpy.random.Generator
        The source of the bootstrap's draws, and of the index's folds.
    progress : bool, optional
        Whether to show progress bars. By default, once the work has run for two seconds.

    Returns
    -------
    NPIVResult

    Raises
    ------
    FormulaError, DataError, IdentificationError
        If the formula cannot be read, the data cannot be used, or h is not identified.

    References
    ----------
    Chen, X., Christensen, T. and Kankanala, S. (2024). Adaptive estimation and uniform confidence
    bands for nonparametric structural functions and elasticities. Review of Economic Studies. The
    choice of J and the default band are theirs.

    Chen, X. and Christensen, T. (2018). Optimal sup-norm rates and uniform inference on nonlinear
    functionals of nonparametric IV regression. Quantitative Economics. The band for a given J is
    theirs.

    The other bands, and the allowance for bias in the averages, are this package's own.

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> families = load_engel95().query("nkids == 1")
    >>> fit = npiv("food ~ logexp | logwages", families)
    >>> fit.tuning.J, fit.tuning.K
    (4, 8)
    >>> fit.predict({"logexp": [5.0, 6.0]}).round(3)
    array([0.259, 0.186])
    """
    arguments = dict(locals())
    named = [arguments.pop(name) for name in "YXW"]
    if not isinstance(formula, str) or any(item is not None for item in named):
        given = list(zip((formula, data, newdata), named, strict=True))
        if isinstance(formula, str) or any(a is not None and b is not None for a, b in given):
            raise NPIVError(
                "Give a formula and data, or Y, X and W once each. With arrays, the points go "
                "in X_eval."
            )
        formula, data = from_arrays(*(a if b is None else b for a, b in given))
        arguments |= {"formula": formula, "data": data, "newdata": None}
    return run(SieveTSLS, arguments)


def npiv_choose_J(
    Y: Any,
    X: Any,
    W: Any = None,
    X_grid: Any = None,
    *,
    first_stage: Literal["auto", "basis", "index"] = "auto",
    basis: Literal["tensor", "additive", "glp"] = "tensor",
    knots: Literal["uniform", "quantiles"] = "uniform",
    J_x_degree: int = 3,
    K_w_degree: int = 4,
    K_w_smooth: int = 2,
    X_min: Any = None,
    X_max: Any = None,
    W_min: Any = None,
    W_max: Any = None,
    grid_num: int = 50,
    check_is_fullrank: bool = False,
    boot_num: int | None = None,
    compat: Literal["R"] | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
) -> JChoice:
    """Choose the size of the sieve as `npiv` does, and return only the choice.

    Parameters
    ----------
    Y, X, W : array_like
        The outcome, regressors and instruments. A formula and a frame may stand for the three.
    X_grid : array_like, optional
        The values of the regressors at which candidates are compared.

    Other Parameters
    ----------------
    basis, knots, J_x_degree, K_w_degree, K_w_smooth, X_min, X_max, W_min, W_max
        As in `npiv`.
    first_stage, grid_num, check_is_fullrank, boot_num, compat, seed, progress
        As in `npiv`.

    Returns
    -------
    JChoice

    References
    ----------
    Chen, X., Christensen, T. and Kankanala, S. (2024). Adaptive estimation and uniform confidence
    bands for nonparametric structural functions and elasticities. Review of Economic Studies.

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> df = load_engel95().query("nkids == 1")
    >>> choice = npiv_choose_J(df.food, df.logexp, df.logwages)
    >>> choice.J_tilde, choice.J_x_segments_set
    (4, [1, 2, 4, 8])
    """
    arguments = dict(locals())
    given = [arguments.pop(name) for name in "YXW"]
    formula, data = (Y, X) if isinstance(Y, str) else from_arrays(*given)
    return with_sample(_choice, SieveTSLS, arguments | {"formula": formula, "data": data})


def _choice(method: SieveTSLS, sample: Sample, options: Options) -> JChoice:
    instruments = instruments_for(method, sample, options) if sample.endogenous else None
    selection = method.select(instruments.sample if instruments else sample, options)[-1]
    if instruments is not None:
        instruments.warn(selection.solution.surplus, scores_of(selection.solution), 0.0)
    assert selection.choice is not None
    return selection.choice
