"""The mathematics of a rectangular mesh of Mach-Zehnder interferometers (MZIs, or cells).

It has the layout, Clements' decomposition, and the propagation of light through imperfect cells.

May import: nothing else within calibration.
"""
