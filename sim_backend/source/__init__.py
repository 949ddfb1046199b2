"""Simulated photon sources, and the exact probabilities of what detectors see of them.

An "effect" is the M x M operator (POVM element) for one photon to reach a given detector.

`source` has the keys and the photons. `numbers` gives the photon numbers that detectors absorb, and
`clicks` the patterns of click detectors.

May import: nothing else within sim_backend.
"""
