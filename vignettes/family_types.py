"""Engel curves for couples with and without children."""

import numpy as np
import pandas as pd
from plotting import panels, save

from pynpiv import load_engel95, npiv

households = load_engel95()
x = np.linspace(4.75, 6.25, 200)
grid = pd.DataFrame({"logexp": np.tile(x, 2), "nkids": np.repeat([0, 1], len(x))})

separate = npiv("food ~ logexp + nkids | logwages + nkids", households, grid)
parallel = npiv("food ~ logexp | logwages", households, grid, controls="nkids")
print(separate.summary())
print(parallel.summary())

gap = separate.functional(lambda h: h(logexp=5.5, nkids=1) - h(logexp=5.5, nkids=0))
print(f"At logexp = 5.5, children add {gap.estimate:.3f} (se {gap.se:.3f}) to food's share.")

left, right = panels(2)
separate.plot(ax=left).set_title("Food's share")
new, base = grid.query("nkids == 1"), grid.query("nkids == 0")
separate.plot("contrast", new=new, base=base, ax=right).set_title("What children add")
save(left, "family_types")
