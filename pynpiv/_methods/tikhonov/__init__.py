"""Tikhonov-regularised kernel IV, after Darolles, Fan, Florens and Renault."""
