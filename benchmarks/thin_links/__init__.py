"""Accuracy for few bytes: low-rank compression against pooled training and against its peers."""
