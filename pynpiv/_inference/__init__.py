"""The inference that methods share: fitted curves, estimates, bands and tests."""
