"""Serial and VISA connections, which carry bytes to and from an instrument.

May import: `drivers.interfaces`, `drivers.detection` and `drivers.errors`.
"""
