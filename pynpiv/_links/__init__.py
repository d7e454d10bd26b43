"""Fits an index under a link by Newton's method, for outcomes and for propensities alike."""
