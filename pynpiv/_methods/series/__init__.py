"""The adaptive series estimator, after Horowitz."""
