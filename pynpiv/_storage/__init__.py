"""The stored format: records as plain data under stable names."""
