"""Trees with smooth gates. They have the layout of hard trees, and a gate for each split."""
