import gc
import os
import sys
from importlib.util import find_spec

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from pynpiv import _options, load_engel95

HAS_TORCH = find_spec("torch") is not None

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def skip_without_torch(monkeypatch):
    """Where torch is not installed, a fit that asks for it skips its test, unless that hid it."""
    if not HAS_TORCH:

        def require(what, refuse=_options.require_torch):
            return refuse(what) if "torch" in sys.modules else pytest.skip(f"{what} needs torch.")

        monkeypatch.setattr(_options, "require_torch", require)


@pytest.fixture(scope="session", autouse=True)
def one_core_each():
    """Parallel workers would fight for the cores. Nor need they sweep their imports for garbage."""
    gc.freeze()
    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def engel():
    return load_engel95()


@pytest.fixture
def families(engel):
    return engel.query("nkids == 1")


def make_survey(n=600, seed=1):
    """An endogenous x with instrument w, and everything else that applied data bring."""
    rng = np.random.default_rng(seed)
    w, z, age = rng.random((3, n))
    v, e = rng.standard_normal((2, n))
    x = 1 + w + 0.15 * np.tanh(v)
    region = rng.choice(["east", "north", "south"], n)
    kids = rng.integers(0, 2, n).astype(float)
    y = np.sin(2 * x) + 0.5 * age + 0.2 * (region == "north") + 0.2 * kids + 0.1 * (v + e)
    columns = {"y": y, "x": x, "w": w, "z": z, "age": age, "region": region, "kids": kids}
    return pd.DataFrame(columns | {"weight": rng.integers(1, 4, n), "town": rng.integers(0, 40, n)})


@pytest.fixture
def survey():
    return make_survey()


def make_panel(workers=90, years=6, seed=2):
    """An unbalanced panel, whose effects move the instrument, the regressor and the outcome."""
    rng, n = np.random.default_rng(seed), workers * years
    worker, year, firm = np.arange(n) // years, np.arange(n) % years, rng.integers(35, size=n)
    effect = rng.normal(size=workers)[worker] + 0.2 * year
    w, v, e, age = rng.normal(size=(4, n)) + np.outer([0.5, 0, 0, 0.3], effect)
    x = w + 0.4 * v + 0.3 * effect
    y = x + np.sin(x) + 0.5 * age + effect + 0.3 * (v + e + rng.normal(size=35)[firm])
    columns = {"y": y, "x": x, "w": w, "age": age, "worker": worker, "year": year, "firm": firm}
    data = pd.DataFrame(columns | {"region": np.array(list("abc"))[worker % 3]})
    data = data.assign(weight=rng.random(n) + 0.5, day=year * 10 + worker % 10)
    return data[(year < 3) | (rng.random(n) < 0.8)].reset_index(drop=True)
