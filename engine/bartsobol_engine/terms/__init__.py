"""What every kind of model shares: trees, boxes, sides, sets, interactions and their indices."""
