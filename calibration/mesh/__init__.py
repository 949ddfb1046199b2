"""The mathematics of a mesh of couplers and heaters.

`layout` says where they lie, `named` and `table` make layouts, and `gauge` finds which phases of a
layout matter. `propagation` sends light through an imperfect mesh, and `ideal_phases` sets a
perfect one to a unitary. `rectangle` and `clements` have the angles in which every setting is
stored.

May import: nothing else within calibration.
"""
