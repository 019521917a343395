"""The sampler of soft trees, with every leaf integrated out. docs/fitting.md has the model.

Given the trees, the model is a ridge regression with one column for each split. The coefficient of
that column is the split's jump: the difference between its two children.

    features    what a split may look at: an input, or its logarithm
    model       the data and the priors
    factor      the regression, and its Cholesky factor
    state       what changes as a chain runs, and its scratch arrays
    walk        going down the trees, to find each split's column
    rules       drawing and changing one split's input, cut, width or levels
    moves       a visit to one node: Metropolis-Hastings moves on the trees
    parameters  updates of all else: the noise, the scales, and the priors that are learnt
    chain       an iteration, and writing draws out. Start reading here
"""
