"""`NPIVResult`, and the questions that a fitted curve answers."""
