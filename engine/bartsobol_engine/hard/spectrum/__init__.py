"""The Sobol' decomposition of each draw, by one of two routes. docs/method.md has the mathematics.

`boxes` writes a draw as a constant plus jumps on boxes, and `main_effects` sums its terms on single
factors. For interactions, `sparse` lists every subset of every box's factors. Where that would cost
too much, `deep` sums over pairs of boxes instead.
"""
