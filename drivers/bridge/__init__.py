"""Adapters that make an instrument of QCoDeS or PyMeasure a device of labctl.

`heaters` and `probes` are the drivers, and `instrument` is their base class.

May import: within drivers, only `errors`, `interfaces` and `links`.
"""
