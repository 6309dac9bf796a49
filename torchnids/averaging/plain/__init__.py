"""Each agent steps by its own gradient, and a rule such as NIDS draws the agents together."""
