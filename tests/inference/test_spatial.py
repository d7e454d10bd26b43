"""Conley's errors, against the dense formula and on maps whose truth is known."""

import pickle
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

from pynpiv import (
    DataError,
    MissingDataWarning,
    NPIVError,
    NPIVWarning,
    average_derivative,
    compare,
    conditional_moments,
    control_function,
    npiv,
    smoothing_spline_iv,
    vmm_iv,
)
from pynpiv._dependence import places

ESTIMATORS = [npiv, control_function, average_derivative, smoothing_spline_iv, vmm_iv]
LINE = {"J_x_degree": 1, "J_x_segments": 1, "K_w_degree": 1, "K_w_segments": 1}
SPATIAL = {"spatial": ["lat", "lon"]}


def haversine(data):
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy()).T
    north = np.sin((lat[:, None] - lat) / 2) ** 2
    east = np.cos(lat[:, None]) * np.cos(lat) * np.sin((lon[:, None] - lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(north + east))


def on_a_map(seed=0, nplaces=400, periods=1, reach=50.0, west=0.0):
    """A slope of 1, on 1,000 km square. Every variable is correlated over about `reach` km."""
    rng = np.random.default_rng(seed)
    lon = (rng.uniform(west, west + 13, nplaces) + 180) % 360 - 180
    data = pd.DataFrame({"lat": rng.uniform(40, 49, nplaces), "lon": lon})
    root = np.linalg.cholesky(np.exp(-haversine(data) / reach))
    smooth = np.repeat(root @ rng.standard_normal((nplaces, 3)), periods, axis=0)
    w, u, v = (0.8 * smooth + 0.6 * rng.standard_normal(smooth.shape)).T
    data = data.loc[data.index.repeat(periods)].rename_axis("place").reset_index()
    x = w + 0.5 * u + 0.5 * v
    return data.assign(y=x + u, x=x, w=w, people=rng.uniform(1, 3, len(x)))


def dense_error(data, cutoff, weights=None):
    X, Z = (np.column_stack([np.ones(len(data)), data[name]]) for name in "xw")
    Z = Z if weights is None else Z * data[[weights]].to_numpy()
    loadings = np.linalg.solve(Z.T @ X, Z.T)
    scores = loadings[1] * (data.y - X @ (loadings @ data.y)).to_numpy()
    return np.sqrt(scores @ (1 - haversine(data) / cutoff).clip(0) @ scores)


def cutoff_of(fit):
    return float(re.search(r"cutoff ([\d,.]+) km", str(fit.summary()))[1].replace(",", ""))


@pytest.mark.parametrize("weights", [None, "people"])
@pytest.mark.parametrize(("periods", "west"), [(1, 0), (3, 0), (1, 174)])
def test_a_given_cutoff_is_the_dense_formula(periods, west, weights):
    data = on_a_map(periods=periods, west=west)
    options = SPATIAL | {"spatial_km": 150, "small_sample": "none", "weights": weights}
    expected = dense_error(data, 150, weights)
    fit = npiv("y ~ x | w", data, **LINE, **options)
    assert fit.linear.tsls.se == pytest.approx(expected, rel=1e-9)
    assert fit.avg_deriv.se == pytest.approx(expected, rel=1e-7)
    line = conditional_moments(
        lambda b, d: d.y - b[0] - b[1] * d.x, [0, 0], data, "w", kernel="linear", **options
    )
    assert line.std_errors.iloc[1] == pytest.approx(expected, rel=1e-4)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-180, 340))
def test_turning_the_earth_changes_nothing(turn):
    data = on_a_map(nplaces=250)
    fit, turned = (
        npiv("y ~ x | w", data.assign(lon=data.lon + angle), **SPATIAL) for angle in (0, turn)
    )
    assert cutoff_of(turned) == cutoff_of(fit)
    assert_close(turned.asy_se, fit.asy_se, 1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_takes_them_in_memory_and_on_dask(estimator):
    data = on_a_map(periods=2)
    grid = {"x": np.linspace(-1, 1, 5)}
    options = SPATIAL | {"weights": "people", "boot_num": 200}
    options |= {"estimator": "p-ismd"} if estimator is average_derivative else {}
    fit = estimator("y ~ x | w", data, grid, **options)
    robust = estimator("y ~ x | w", data, grid, weights="people")
    assert fit.avg_deriv.se > 1.15 * robust.avg_deriv.se
    assert fit.first_stage.F.item() < robust.first_stage.F.item() / 1.3
    assert np.median((fit.h_upper - fit.h) / (robust.h_upper - robust.h)) > 1.2
    assert "spatial (lat, lon; 400 places, cutoff" in str(fit.summary())
    assert "Spatial cutoff, km" in str(compare({"a": fit, "b": robust}))

    def shift(frame):
        return frame.assign(x=frame.x.clip(upper=1))

    assert pickle.loads(pickle.dumps(fit)).policy_effect(shift) == fit.policy_effect(shift)
    lazy = estimator("y ~ x | w", dd.from_pandas(data, npartitions=3), grid, **options)
    assert_close(lazy.asy_se, fit.asy_se, 1e-5)
    assert lazy.avg_deriv.upper == pytest.approx(fit.avg_deriv.upper, rel=1e-5)


def test_a_panel_with_effects_for_its_places_is_demeaned_first():
    data = on_a_map(periods=3)
    options = SPATIAL | {"spatial_km": 150, "small_sample": "none"}
    fit = npiv("y ~ x | w", data, absorb="place", **options)
    columns = ["y", "x", "w"]
    data[columns] -= data.groupby("place")[columns].transform("mean")
    assert fit.linear.tsls.se == pytest.approx(dense_error(data, 150), rel=1e-7)


def test_the_default_cutoff_grows_with_the_correlation():
    def median_cutoff(reach):
        fits = (npiv("y ~ x | w", on_a_map(seed, reach=reach), **SPATIAL) for seed in range(7))
        return np.median(list(map(cutoff_of, fits)))

    assert 1.5 * median_cutoff(1.0) < median_cutoff(60.0)


@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
def test_a_smooth_shock_is_not_taken_for_a_bend_or_for_precision():
    covered = {"spatial": 0, "robust": 0}
    bent = {"spatial": 0, "robust": 0}
    for seed in range(50):
        data = on_a_map(seed, reach=150.0)
        trend = 0.6 * data.lat - data.w  # the instrument becomes the distance from the south
        data[["y", "x", "w"]] += trend.to_numpy()[:, None]
        for kind, options in (("spatial", SPATIAL), ("robust", {})):
            fit = control_function("y ~ x | w", data, boot_num=199, seed=seed, **options)
            covered[kind] += fit.avg_deriv.lower < 1 < fit.avg_deriv.upper
            bent[kind] += fit.test("linear").reject
    assert covered["robust"] < 40 < 43 <= covered["spatial"]
    assert bent["spatial"] <= 6 < bent["robust"]


def test_pooling_many_places_changes_little(monkeypatch):
    data = on_a_map(nplaces=2500)
    exact = npiv("y ~ x | w", data, **SPATIAL, spatial_km=150)
    monkeypatch.setattr(places, "MOST_NEIGHBOURS", 10_000)
    for frame in (data, dd.from_pandas(data, npartitions=2)):
        pooled = npiv("y ~ x | w", frame, **SPATIAL, spatial_km=150)
        assert 0 < abs(pooled.linear.tsls.se / exact.linear.tsls.se - 1) < 0.03
        assert "2,500 places" in str(pooled.summary())


def test_several_instruments_take_folds_of_neighbours():
    data = on_a_map().assign(w2=on_a_map(1).w)
    fit = npiv("y ~ x | w + w2", data, first_stage="index", **SPATIAL)
    assert fit.avg_deriv.lower < 1 < fit.avg_deriv.upper
    folds = fit._sample.errors.fold_of_each_unit(0, 30, 0)[fit._sample.rows.clusters]
    km = haversine(data)
    assert km[folds[:, None] == folds].mean() < 0.35 * km.mean()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(lat=d.lat * 111_000), "'lat' holds .* from -90 to 90. Convert proj"),
        (lambda d: d.assign(lon=d.lon.mask(d.index == 3, -999)), "'lon' holds -999"),
        (lambda d: d.assign(lon=d.lon.mask(d.index == 3, np.inf)), "'lon' holds inf"),
        (lambda d: d.assign(lat=d.lon + 100, lon=d.lat), r"write spatial=\['lon', 'lat'\]"),
        (lambda d: d.assign(lat=np.radians(d.lat), lon=np.radians(d.lon)), "radians"),
        (lambda d: d.assign(lat="north"), "'lat' must be numeric"),
        (lambda d: d.assign(lat=50.0, lon=8.0), "every row in one place"),
    ],
)
def test_coordinates_that_are_not_degrees_are_refused(change, message):
    with pytest.raises(DataError, match=message):
        npiv("y ~ x | w", change(on_a_map()), **SPATIAL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spatial": ["lon", "lat"]}, "latitude first"),
        ({"spatial": "lat"}, "two columns"),
        ({"spatial": ["lat", "lng"]}, "lng"),
        ({"spatial_km": 100}, "needs spatial"),
        (SPATIAL | {"spatial_km": 0}, "spatial_km"),
        (SPATIAL | {"cluster": "place"}, "spatial or cluster, not both"),
        (SPATIAL | {"compat": "R"}, "spatial"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises(NPIVError, match=message):
        npiv("y ~ x | w", on_a_map(), **options)


@pytest.mark.parametrize(("km", "message"), [(0.01, "No two places"), (20_000, "most of the map")])
def test_a_useless_cutoff_is_warned_of(km, message):
    with pytest.warns(NPIVWarning, match=message):
        npiv("y ~ x | w", on_a_map(), **SPATIAL, spatial_km=km)


def test_a_row_without_coordinates_is_dropped():
    data = on_a_map()
    with pytest.warns(MissingDataWarning, match="lat: 1"):
        fit = npiv("y ~ x | w", data.assign(lat=data.lat.mask(data.index == 0)), **SPATIAL)
    assert fit.avg_deriv == npiv("y ~ x | w", data[1:], **SPATIAL).avg_deriv
