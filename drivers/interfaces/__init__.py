"""The abstract classes that a driver implements: one for each kind of instrument.

The rest of labctl knows an instrument only through these.

May import: `drivers.detection` and `drivers.errors`. Only `chip` imports `drivers.heating.guard`.
"""
