"""The sampler of soft trees, with every leaf integrated out. docs/fitting.md has the model.

Each split adds one column to a ridge regression. `features` and `model` hold the data and priors,
`forest` the state, and `factor` the regression. `moves` changes the trees, with rules from `rules`;
`parameters` updates all else, and `chain` runs them.
"""
