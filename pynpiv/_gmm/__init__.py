"""The generalised method of moments, with critics that are features or networks."""
