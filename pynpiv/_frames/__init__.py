"""From containers to clean columns, and sums over their chunks. Only this layer knows Dask."""
