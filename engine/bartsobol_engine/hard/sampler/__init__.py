"""BART's sampler: the model of Chipman, George and McCulloch, with Linero's sparse prior.

docs/fitting.md has the model.

    grid        the cuts to choose from, and the data as positions among them
    model       the data and the priors
    forest      the trees
    state       what changes as a chain runs, and its scratch arrays
    rows        the passes over the data
    rules       drawing a split's rule from its prior
    leaves      the likelihood of a tree's leaves, and drawing their values
    moves       growing, pruning and changing one tree
    parameters  updates of all else: the noise, probit's latent values and the sparse prior
    chain       an iteration, and writing draws out. Start reading here
"""
