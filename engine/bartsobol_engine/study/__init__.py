"""Designs, functions with known indices, and ranks, for the simulation study."""
