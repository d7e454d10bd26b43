"""The first stage: whether the instruments identify the curve, and how strongly."""
