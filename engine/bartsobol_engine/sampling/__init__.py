"""What the samplers share: their interface, some random numbers, and the sparse prior."""
