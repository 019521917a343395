"""A finished result: `opening` labels it, and `summary` and `statements` say what it shows."""
