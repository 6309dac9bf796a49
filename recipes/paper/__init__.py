"""The four experiments of Li, Shi and Yan (2019). `python -m recipes.paper` runs them."""
