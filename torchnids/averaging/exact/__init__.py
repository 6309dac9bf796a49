"""All agents step by their mean gradient, as under DDP."""
