"""From the sites' rows to one fitted model."""
