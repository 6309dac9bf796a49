"""Which rows each agent trains on and tests on, as numbers."""
