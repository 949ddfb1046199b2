"""Instruments of QCoDeS and PyMeasure as labctl's devices."""
