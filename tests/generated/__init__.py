"""Whole training runs, made up by Hypothesis and judged against `torch.optim` on the pooled batch.

`plans` says what a run may hold, `scripts` carries one out through the public names, `judges` says what must
be true of it, and `kinds` gives each judge its plans.

A new option is a line in `plans`; a new way to train is a class in `scripts`.
"""
