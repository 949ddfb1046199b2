"""Simulated photon sources, and the exact probabilities of what detectors see of them.

An "effect" is the M x M operator (POVM element) for one photon to reach a given detector.

May import: nothing else within sim_backend.
"""
