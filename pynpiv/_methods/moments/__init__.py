"""Conditional moment models by the variational method of moments and its baselines."""
