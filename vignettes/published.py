"""Fuel's share of the budget by the published control function, beside the default."""

from plotting import save

from pynpiv import compare, control_function, load_engel95

study = "fuel ~ logexp | logwages", load_engel95()
default = control_function(*study, controls="nkids")
quadratic = control_function(*study, controls="nkids", compat="paper")
cubic = control_function(*study, controls="nkids", compat="paper", degree=3)

fits = {"Default": default, "Quadratic": quadratic}
table = compare(fits)
print(table, cubic.polynomial, quadratic.methods(), quadratic.cite(), sep="\n\n")
save(compare(fits | {"Cubic": cubic}).plot(), "published")
