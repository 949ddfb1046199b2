"""The mathematics of N photons in M modes, as pure functions over arrays.

It covers Fock space, the Heisenberg-Weyl operators, partly distinguishable photons, and detectors.
A mode matrix is indexed [output, input]. G(A) is the N-photon matrix of the mode matrix A, and <A>
= tr(rho G(A)). The Fock dimension is d.

May import: within labctl, only `errors`.
"""
