"""What the samplers share: their interface, and some random numbers."""
