"""Linear algebra for estimation."""
