"""The variational method of moments and its baselines, after Bennett and Kallus."""
