"""The results and their presentation."""
