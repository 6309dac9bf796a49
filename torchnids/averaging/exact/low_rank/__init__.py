"""The mean gradient from low-rank factors at 8 bits, with error feedback: `compression="rank4"`."""
