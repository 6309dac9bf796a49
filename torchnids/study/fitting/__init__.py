"""Finding the optimum, by Newton's steps or by gradients, or the proof that there is none."""
