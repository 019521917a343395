"""Inside a block of dependent inputs: each member's indices. docs/method.md has the mathematics.

`designs` says where to evaluate a function of the block, and `profiles` turns those values into a
vector whose parts give Var(E[g | A]) for each subset A of members. `shares` does so for a block's
main effect and for each pair of boxes that interact, `game` divides that among the members, and
`members` makes the indices. A block is opened if its members are told apart.
"""
