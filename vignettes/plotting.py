"""Where the vignettes put their figures: the folder named on the command line, or `figures`."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt


def panels(columns, **options):
    return plt.subplots(1, columns, figsize=(5 * columns, 3.8), layout="constrained", **options)[1]


def save(ax, name):
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
    folder.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(folder / f"{name}.png", dpi=130)
    plt.close(ax.figure)
    print(f"Saved {folder / name}.png")


def draw_family(ax, x, table, xlabel, ylabel, title=""):
    """The frame that `functional` or `delta` gives for several numbers."""
    ax.fill_between(x, table.lower, table.upper, color="#0072B2", alpha=0.18, linewidth=0)
    ax.plot(x, table.estimate, color="#0072B2")
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title, xmargin=0)
    ax.spines[["top", "right"]].set_visible(False)
