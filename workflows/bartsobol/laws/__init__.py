"""From the `inputs` argument, in any of its forms, to a law for each input."""
