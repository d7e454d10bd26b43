"""Curves by the variational method of moments, after Bennett and Kallus."""
