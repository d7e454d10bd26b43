"""Engel curves of seven goods, with one equivalence scale, and their expenditure elasticities."""

import matplotlib.pyplot as plt
import numpy as np
from plotting import draw_family, save
from scipy.interpolate import BSpline
from scipy.stats import norm, zscore

from pynpiv import conditional_moments, load_engel95

households = load_engel95()
# The authors' instrument: earnings, spread evenly between 0 and 1.
households["earnings"] = norm.cdf(zscore(households.logwages))
GOODS = ["food", "fuel", "leisure", "motor", "catering", "alcohol", "fares"]
# Quadratic splines with one knot near the middle of the data.
splines = BSpline([4, 4, 4, 5.3, 7, 7, 7], np.eye(4), 2)


def unpack(theta):
    """The log of the scale, each good's shift for children, and its spline's coefficients."""
    return theta[0], theta[1:8], theta[8:].reshape(4, 7)


def residual(theta, data):
    scale, shifts, curves = unpack(theta)
    kids = data[["nkids"]].to_numpy()
    return (
        data[GOODS].to_numpy() - splines(data.logexp - scale * data.nkids) @ curves - kids * shifts
    )


# The search starts from least squares at a guess of the scale.
regressors = np.column_stack(
    [households.nkids, splines(households.logexp - 0.3 * households.nkids)]
)
start = np.append(0.3, np.linalg.lstsq(regressors, households[GOODS], rcond=None)[0])
arguments = residual, start, households, ["earnings", "nkids"]
model = conditional_moments(*arguments)
scale = model.delta(lambda theta: np.exp(theta[0]))
print(f"The equivalence scale is {scale.estimate:.2f} (se {scale.se:.2f}).")

check = conditional_moments(*arguments, method="smd", weighting="homoskedastic")
other = check.delta(lambda theta: np.exp(theta[0]))
print(f"By sieve minimum distance it is {other.estimate:.2f} (se {other.se:.2f}).")

grid = np.linspace(5.0, 6.0, 61)


def share(theta, good):
    """For a couple without children."""
    return splines(grid) @ unpack(theta)[2][:, good]


def elasticity(theta, good):
    return 1 + splines(grid, 1) @ unpack(theta)[2][:, good] / share(theta, good)


elasticities = {}
for name, function in (("shares", share), ("elasticities", elasticity)):
    axes = plt.subplots(2, 4, figsize=(11, 5), layout="constrained", sharex=True)[1].ravel()
    for good, ax in enumerate(axes[:7]):
        table = model.delta(lambda theta, good=good, function=function: function(theta, good))
        draw_family(ax, grid, table, "Log expenditure", "", title=GOODS[good].capitalize())
        if function is elasticity:
            elasticities[GOODS[good]] = table.set_axis(grid)
            ax.axhline(1, color="0.35", linewidth=0.7)
            ax.set_ylim(max(ax.get_ylim()[0], -2), min(ax.get_ylim()[1], 6))
    axes[7].remove()
    save(axes[0], f"system_{name}")
for good, table in elasticities.items():
    print(good, table.iloc[[0, 30, -1]].round(2), sep="\n")
