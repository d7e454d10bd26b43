"""Tables as text, LaTeX or HTML, and the one that compares several fits."""

from pynpiv._results.tables.text import Summary, Table

# Pickles of format 1 look for these here.
__all__ = ["Summary", "Table"]
