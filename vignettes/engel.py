"""Engel curves for food and fuel: a first fit, and then families with children."""

import numpy as np
from plotting import panels, save

from pynpiv import load_engel95, npiv

first = npiv("food ~ logexp | logwages", load_engel95())
print(first.summary())
save(first.plot(linear=True), "first_fit")

families = load_engel95().query("nkids == 1")
x = np.linspace(4.75, 6.25, 1000)

food = npiv("food ~ logexp | logwages", families, {"logexp": x})
fixed = npiv("food ~ logexp | logwages", families, {"logexp": x}, J_x_segments=2, K_w_segments=5)

for kind, name in (("func", "engel_food"), ("deriv", "engel_food_slope")):
    left, right = panels(2, sharey=True)
    food.plot(kind, showdata=kind == "func", ax=left)
    fixed.plot(kind, showdata=kind == "func", pointwise=True, ax=right)
    left.set_title(f"Data-driven: J = {food.tuning.J}, K = {food.tuning.K}")
    right.set_title(f"Fixed: J = {fixed.tuning.J}, K = {fixed.tuning.K}")
    save(left, name)

falling = x[food.h_upper_deriv < 0]
print(f"Food's slope is significantly negative from {falling.min():.2f} to {falling.max():.2f}.")

fuel = npiv("fuel ~ logexp | logwages", families, {"logexp": x})
left, right = panels(2)
fuel.plot(showdata=True, ax=left).set_title("Fuel's share")
fuel.plot("deriv", ax=right).set_title("Its slope")
save(left, "engel_fuel")
print(f"Fuel's slope is {fuel.deriv[0]:.3f} at {x[0]} and {fuel.deriv[-1]:.3f} at {x[-1]}.")
