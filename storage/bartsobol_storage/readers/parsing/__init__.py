"""Ways of writing down trees that several formats share."""
