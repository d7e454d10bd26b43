"""From scores to a covariance, and from that to intervals, bands and tests."""
