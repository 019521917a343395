"""Trees with sharp cuts: their layout, validation, predictions, spectrum, effects and sampler."""
