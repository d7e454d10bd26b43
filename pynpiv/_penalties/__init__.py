"""Regressions with several penalised blocks of columns, for the methods that fit in stages."""
