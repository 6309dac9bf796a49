"""What `check` and `fit` print and write."""
