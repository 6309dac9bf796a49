"""One short script for each convex model. Run one as `python -m recipes.convex.lasso`."""
