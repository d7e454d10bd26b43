"""B-spline sieve two-stage least squares, with the data-driven J and uniform bands."""
