"""The model of the counts, its fit, and the ways to describe a state for it.

Start at `count_model`, which all the likelihood estimators share. A state can be described by
family of operators, in Fock space, or as the visible state. A `root` is always a matrix S for which
S S^T is a covariance.

May import: within labctl.reconstruct, only `background`, `counts` and `data`.
"""
