"""The release, which the build reads too."""

__version__ = "1.4.0"
