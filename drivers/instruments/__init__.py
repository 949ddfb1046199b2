"""Drivers of real instruments. None has yet been run against the hardware itself.

May import: `drivers.heating`, `drivers.links`, `drivers.tags`, `drivers.registry`,
`drivers.interfaces`, `drivers.detection` and `drivers.errors`.
"""
