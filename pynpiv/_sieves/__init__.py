"""Spline two-stage least squares from sums over chunks, and the robust fit built on it."""
