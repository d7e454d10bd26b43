"""Draws curves and instruments. Matplotlib loads on first use."""
