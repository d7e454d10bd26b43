"""Free and monotone smoothing splines for couples without children, beside the sieve."""

import numpy as np
from plotting import panels, save

from pynpiv import compare, load_engel95, npiv, smoothing_spline_iv

couples = load_engel95().query("nkids == 0")
grid = {"logexp": np.linspace(4.2, 6.6, 200)}

axes = panels(2)
for ax, (good, direction) in zip(
    axes, {"leisure": "increasing", "fuel": "decreasing"}.items(), strict=True
):
    arguments = f"{good} ~ logexp | logwages", couples, grid
    fits = {
        "Smoothing spline": smoothing_spline_iv(*arguments),
        direction.capitalize(): smoothing_spline_iv(*arguments, monotone=direction),
        "Sieve": npiv(*arguments),
    }
    print(compare(fits))
    compare(fits).plot(bands=False, ax=ax)
save(axes[0], "smoothing")
