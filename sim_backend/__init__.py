"""The simulator: a chip, a photon source and detectors that plug in as a lab's drivers would.

It also has emulated instruments and Monte-Carlo studies. labctl reaches it only through entry
points, and it has no public names.

May import: `calibration`, `drivers` and `labctl`.
"""
