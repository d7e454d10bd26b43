"""How food's share moves with total expenditure, on average. The networks need torch."""

import numpy as np
from plotting import save

from pynpiv import average_derivative, compare, load_engel95

households = load_engel95()
formula = "food ~ nkids | logexp | logwages"
grid = {"logexp": np.linspace(4.75, 6.25, 200), "nkids": np.ones(200)}

splines = [
    average_derivative(formula, households, grid, estimator=name)
    for name in ("p-ismd", "op-osmd", "is", "es")
]
network = average_derivative(formula, households, grid, sieve="ann")
print(splines[1].summary())
print(compare(splines))
print(f"With a network: {network.avg_deriv}")

# The expenditure elasticity of a good with share s is 1 + s' / s. Influence values add up, so
# the error of the ratio of two means follows from those of its parts.
slope, share = splines[1].avg_deriv.estimate, households.food.mean()
influence = splines[1].influence / share - slope / share**2 * (households.food - share)
se = influence.std() / np.sqrt(len(households))
print(f"Food's elasticity at the mean share is {1 + slope / share:.2f} (se {se:.2f}).")

save(compare({"Spline": splines[1], "Network": network}).plot(), "average_slopes")
