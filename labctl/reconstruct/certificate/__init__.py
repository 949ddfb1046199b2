"""Certifying a state: its fidelity with a pure target, a lower bound on that, and entanglement.

`certifying` holds the steps of an analysis, and `bounds` the statistics. A "figure" is a linear
function of the state: the fidelity, the weight of the target's main sector, or the overlap within
that sector. A "sector" is the part of the state with a given number of photons for each party.

May import: within labctl.reconstruct, only `data`, `errors`, `estimate`, `estimators`, `fitting`
and `result`.
"""
