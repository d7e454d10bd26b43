"""The steps from a call to a result, which are the same for every method."""
