"""`read` and `Posterior`: `conversion` turns sources into parts, and `origins` keeps them."""
