"""Mendelian randomisation on a simulated cohort: the risk of death against body mass."""

import numpy as np
import pandas as pd
from plotting import panels, save

from pynpiv import control_function

rng = np.random.default_rng(0)
n = 200_000
score, illness, other = rng.standard_normal((3, n))
age = rng.uniform(40, 70, n)
sex = rng.integers(2, size=n)
bmi = 27 * np.exp(0.05 * score - 0.06 * illness + 0.13 * other)


def true_log_hazard(bmi):
    return 0.15 * np.hypot(bmi - 25, 3) - 0.45


hazard = 0.005 * np.exp(true_log_hazard(bmi) + 0.08 * (age - 55) + 0.3 * sex + 0.6 * illness)
life = rng.exponential(1 / hazard)
cohort = pd.DataFrame({"score": score, "age": age, "sex": sex, "bmi": bmi}).assign(
    died=1 * (life < 12),
    years=np.minimum(life, 12),
    frail_as_a_child=1 * (illness + rng.standard_normal(n) > 1.5),
)

options = {"controls": "age + sex", "family": "binomial"}
risk = control_function("died ~ bmi | score", cohort, **options)
print(risk.summary())
hazards = control_function(
    "died ~ bmi | score", cohort, controls="age + sex", family="poisson", offset="log(years)"
)
placebo = control_function("frail_as_a_child ~ bmi | score", cohort, **options)
print(placebo.avg_deriv, placebo.linear.ols, placebo.test("constant"), sep="\n")

grid = {"bmi": np.linspace(20, 35, 100)}
reference = {"bmi": [25]}
odds_ratios = np.exp(risk.link.contrast({"bmi": [20, 30, 35]}, reference))
print(odds_ratios[["estimate", "lower", "upper"]].round(2))

left, right = panels(2)
risk.plot(ax=left)
risk.link.plot("contrast", new=grid, base=reference, ratio=True, ax=right)
save(left, "mendelian")

left, right = panels(2)
hazards.link.plot("contrast", new=grid, base=reference, ratio=True, ax=left)
truth = np.exp(true_log_hazard(grid["bmi"]) - true_log_hazard(25))
left.plot(grid["bmi"], truth, ":", color="black", label="The truth")
left.set_ylabel("Hazard ratio")
left.legend(frameon=False, fontsize="small")
placebo.link.plot("contrast", new=grid, base=reference, ratio=True, ax=right)
right.set_title("An outcome that body mass cannot cause", loc="left")
save(left, "mendelian_checks")
