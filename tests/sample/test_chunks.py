"""How the rows are cut into chunks, and in what order, changes no result."""

import numpy as np
import pytest
from conftest import make_panel

import pynpiv
from pynpiv._sample import Remembered, build_sample

ESTIMATORS = "npiv", "average_derivative", "smoothing_spline_iv", "vmm_iv", "control_function"


def cut_finely(monkeypatch):
    monkeypatch.setattr("pynpiv._frames.chunks.chunk_rows", lambda width: 200 if width < 9 else 70)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(
    "options",
    [
        {"absorb": "worker + year", "cluster": "worker", "small_sample": "none"},
        {"controls": "age", "cluster": ["firm", "worker"], "weights": "weight"},
    ],
)
def test_small_sorted_chunks_give_the_fit_of_one(monkeypatch, name, options):
    data = make_panel().sample(frac=1, random_state=0)
    arguments = "y ~ x | w", data, data[:20]
    whole = getattr(pynpiv, name)(*arguments, first_stage="index", **options)
    cut_finely(monkeypatch)
    parts = getattr(pynpiv, name)(*arguments, first_stage="index", **options)
    for member in ("h", "asy_se", "influence", "effects"):
        np.testing.assert_allclose(getattr(parts, member), getattr(whole, member), 1e-5, 1e-7)
    np.testing.assert_allclose(parts.first_stage.F, whole.first_stage.F, 1e-8)


def test_remembered_columns_serve_passes_of_any_width(monkeypatch, survey):
    cut_finely(monkeypatch)
    sample, seen = build_sample("y ~ x | w", survey, cluster="town"), []

    def columns(rows):
        seen.extend(rows.positions)
        return rows.X

    remembered, values = Remembered(columns, 1), np.zeros(len(survey))
    for width in (50, 1, 50):
        for span, part in sample.total(lambda rows: [(rows.span, remembered(rows))], "", width):
            values[span] += part[:, 0]
    np.testing.assert_allclose(values, 3 * survey.x)
    assert seen != sorted(seen) == list(range(len(survey)))
