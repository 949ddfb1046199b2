"""The abstract classes that a driver implements: one for each kind of instrument.

The rest of labctl knows an instrument only through these.

May import: within drivers, only `detection`, `errors`, `readout` and the guard in `heating`.
"""
