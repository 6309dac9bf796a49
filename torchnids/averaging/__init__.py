"""What a training step does with a gradient. `base.Gossip` is the interface, and `table` picks the class."""
