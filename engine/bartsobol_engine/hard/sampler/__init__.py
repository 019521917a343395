"""BART's sampler: the model of Chipman, George and McCulloch, with Linero's sparse prior.

`model` holds the data and priors, `forest` the trees, and `rows` the passes over the data. `moves`
updates one tree, `parameters` updates all else, and `chain` runs them. See docs/fitting.md.
"""
