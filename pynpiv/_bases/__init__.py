"""Bases of functions, and the matrices they give at a set of points."""
