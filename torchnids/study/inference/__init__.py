"""What a fitted model's estimates are worth: errors, intervals and tests."""
