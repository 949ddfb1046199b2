"""From a detector's pulse values to its thresholds and its readout matrix.

`search` finds the peaks of the histogram, and `numbering` gives them their photon numbers.
`mixture` fits them with each of the `shapes`. Start with `learning`, which combines those fits.

May import: within calibration, nothing.
"""
