"""The likelihood models and optimisers from which the estimators are built.

There is a model for each way to describe the state: by family of operators, in Fock space, and as
the visible state. A `root` is always a matrix S for which S S^T is a covariance.

May import: within labctl.reconstruct, only `background`, `counts` and `data`.
"""
