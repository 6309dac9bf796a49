"""One model from many agents: starting alike, and what their consensus is."""
