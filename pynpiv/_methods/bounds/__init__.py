"""Bounds under a stated shape."""
