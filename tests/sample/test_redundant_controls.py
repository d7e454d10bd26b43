"""A control that the others determine is left out, and one that is nearly so is kept."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import assert_close

from pynpiv import NPIVWarning, control_function, npiv

rng = np.random.default_rng(0)
w, v, e, c = rng.standard_normal((4, 600))
unit, year = np.divmod(np.arange(600), 20)
a, b = rng.integers(4, size=(2, 600))
DATA = pd.DataFrame({"y": w + 2 * v + e + c, "x": w + v, "w": w, "c": c, "flat": 1.1, "a": a})
DATA = DATA.assign(unit=unit, year=2000 + year, b=np.where(a == 0, b % 3, b))
DATA["cell"] = 4 * DATA.a + DATA.b


@pytest.mark.parametrize("frame", [pd.DataFrame, lambda data: dd.from_pandas(data, 3)])
@pytest.mark.parametrize(
    ("controls", "same", "dropped"),
    [
        ("flat", {}, "flat"),
        ("c + I(2 * c + 1)", {"controls": "c"}, r"I\(2 \* c \+ 1\)"),
        ("C(a) * C(b)", {"controls": "C(cell)"}, r"C\(a\)\[T.3\]:C\(b\)\[T.3\]"),
        ("C(unit) + C(year) + C(unit):year", None, r"C\(unit\)\[29\]:year"),
    ],
)
def test_a_redundant_control_is_left_out_and_named(frame, controls, same, dropped):
    with pytest.warns(
        NPIVWarning, match=f"The control '{dropped}' is constant in the rows used, or"
    ):
        fit = npiv("y ~ x | w", frame(DATA), controls=controls)
    if same is None:
        with pytest.warns(NPIVWarning, match="absorb the control"):
            expected = npiv("y ~ x | w", DATA, absorb="unit + year", controls="C(unit):year")
    else:
        expected = npiv("y ~ x | w", DATA, **same)
    assert fit.linear.tsls.estimate == pytest.approx(expected.linear.tsls.estimate, rel=1e-7)
    assert fit.linear.tsls.se == pytest.approx(expected.linear.tsls.se, rel=1e-7)


@pytest.mark.parametrize("estimator", [npiv, control_function])
def test_powers_of_calendar_years_are_not_redundant(estimator):
    data = DATA.assign(y=DATA.y + (year - 10) ** 3 / 500, since=year)
    calendar, centred = (
        estimator("y ~ x | w", data, controls=f"{t} + I({t}^2) + I({t}^3)")
        for t in ("year", "since")
    )
    assert calendar.linear.tsls.estimate == pytest.approx(centred.linear.tsls.estimate, rel=1e-7)
    assert_close(calendar.params.iloc[-1], centred.params.iloc[-1], 1e-4)
