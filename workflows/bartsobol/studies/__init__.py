"""`study`: `functions` gives the truth, `trial` scores one fit against it, and `api` runs many."""
