"""Trees with sharp cuts: other layouts of them, predictions, spectrum, effects and sampler."""
