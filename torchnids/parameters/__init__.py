"""A script's tensors as rows, one for each agent, with the state that an optimizer keeps for them."""
