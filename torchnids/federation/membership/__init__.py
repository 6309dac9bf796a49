"""Who is in a run, and the operations across all who are."""
