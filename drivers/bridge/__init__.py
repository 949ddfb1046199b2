"""Adapters that make an instrument of QCoDeS or PyMeasure a device of labctl.

`heaters`, `probes` and `actuator` are the drivers, and `instrument` is their base class.

May import: within drivers, only `errors`, `interfaces` and `links`.
"""
