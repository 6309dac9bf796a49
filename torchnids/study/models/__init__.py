"""What is minimised, and the model that comes of it, with its terms and scores."""
