"""Noticing what a script does that would quietly move the answer."""
