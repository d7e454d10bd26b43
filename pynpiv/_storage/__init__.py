"""The stored format: records as plain data, and the migration from format 1."""
