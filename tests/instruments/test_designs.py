"""Short panels, judges, curved controls and trends. `benchmarks/applied.py` has the full runs."""

import re
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pytest
from cases import CASES, DESIGNS
from dense import assert_close

from pynpiv import (
    NPIVWarning,
    WeakInstrumentWarning,
    average_derivative,
    npiv,
    smoothing_spline_iv,
    vmm_iv,
)

ESTIMATORS = [npiv, average_derivative, smoothing_spline_iv, vmm_iv]


@pytest.mark.parametrize("key", ["pairs", "triples-as-dummies"])
def test_the_index_of_noise_predicts_nothing_in_a_short_panel(key):
    """Were a unit split among folds, its other rows would give away each row's own error."""
    formula, data, options = replace(DESIGNS[key], r2=0).draw(0)
    with pytest.warns(WeakInstrumentWarning, match="weak"):
        assert npiv(formula, data, **options).first_stage.index_F["x"] < 10


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_two_periods_show_a_bend(estimator):
    formula, data, options = replace(DESIGNS["two-periods"], n=8000).draw(0)
    fit = estimator(formula, data, first_stage="index", **options)
    assert fit.first_stage.shape_F["bend"] > 10
    bend = fit.functional(lambda h: h(1.0) - 2 * h(0.0) + h(-1.0))
    assert bend.lower < -0.3 < bend.upper
    assert fit.test("linear").reject


def test_a_short_panel_on_the_index_is_the_fit_with_dummies():
    formula, data, options = DESIGNS["triples-as-dummies"].draw(0)
    fit, absorbed = npiv(formula, data, **options), npiv(formula, data, absorb="unit")
    assert fit.first_stage.method == "index"
    assert_close(absorbed.h, fit.h, 1e-6)


def test_judges_as_clusters_are_warned_of_and_the_remedy_works():
    formula, data, _ = DESIGNS["dockets"].draw(0)
    with pytest.warns(WeakInstrumentWarning, match="values of 'judge'.*such as the docket"):
        by_judge = npiv(formula, data, cluster="judge")
    by_docket = npiv(formula, data, cluster="docket")
    assert by_docket.first_stage.index_F["x"] < by_judge.first_stage.index_F["x"] / 3


def test_beside_the_judges_the_other_clusters_still_count():
    formula, data, _ = DESIGNS["dockets"].draw(0)
    data["day"] = data.docket % 10 * 20 + np.arange(len(data)) % 20
    with pytest.warns(WeakInstrumentWarning, match="values of 'judge'"):
        one, other = (npiv(formula, data, cluster=c) for c in ("judge + day", "day + judge"))
    assert one.first_stage == other.first_stage == npiv(formula, data, cluster="day").first_stage


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_curved_control_is_named_and_the_term_to_type_mends_it(estimator, lazy):
    formula, data, _ = DESIGNS["curved-control"].draw(0)
    data = data.assign(other=np.cos(data.index), g=data.index % 50)
    frame = dd.from_pandas(data, 2) if lazy else data
    options = {"absorb": "g"} | ({"estimator": "p-ismd"} if estimator is average_derivative else {})
    with pytest.warns(NPIVWarning, match="not linear in the control 'c', and") as caught:
        assert estimator(formula, frame, controls="other + c", **options).test("linear").reject
    term = re.search("write (.*) in place", str(caught[0].message))[1]
    assert (
        estimator(formula, frame, controls=f"other + {term}", **options).test("linear").pvalue
        > 0.01
    )


def test_neither_a_true_bend_nor_a_control_unrelated_to_the_instrument_is_blamed():
    formula, data, options = replace(CASES["controls"], n=30_000).draw(0)
    data["age"] = np.cos(data.index)
    data["y"] += 2 * data.age**2
    assert npiv(formula, data, controls=options["controls"] + " + age").test("linear").reject


@pytest.mark.parametrize("origin", [0, 2000, 22_000])
@pytest.mark.parametrize("absorb", ["unit", "unit + t"])
def test_what_is_absorbed_does_not_depend_on_the_origin_of_a_trend(origin, absorb):
    formula, data, _ = replace(DESIGNS["unit-trends"], n=200).draw(0)
    data = data.assign(t=data.year - 2000, year=data.year - 2000 + origin)
    D, t = np.eye(10)[data.unit], data[["t"]].to_numpy()
    F = np.hstack([D, D * t, D * t**2, np.eye(20)[data.t] * (absorb != "unit")])
    z = data.w - F @ np.linalg.lstsq(F, data.w, rcond=None)[0]
    options = {"controls": "C(unit):year + C(unit):I(year^2)", "absorb": absorb}
    if absorb == "unit":
        fit = npiv(formula, data, **options)
    else:  # the effects of time take one unit's trends
        with pytest.warns(
            NPIVWarning, match=r"controls 'C.unit..9.:year', 'C.unit..9.:I.year.2.',"
        ):
            fit = npiv(formula, data, **options)
    assert fit.linear.tsls.estimate == pytest.approx(z @ data.y / (z @ data.x), 1e-6)
