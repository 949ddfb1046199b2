"""Running the routines of the `calibration` package on a bench, with its locks and its database.

Start with `sweep.sweep_bench`, which carries out a plan from `plan.plan_sweep`. `processor`
does both for a chip that sets its own mesh. `forecast` says how long either will take, and
`tracking` how much of that is left.

A "sweep" is the stored readings of one calibration. Its method is "fit" (from nothing), "drift"
(refresh the heaters' offsets) or "refine" (adjust the model to the photons' wavelength). Its "base"
is the chip's calibration before it, and its "light" is the laser or the photon source.

May import: within labctl, only `bench`, `checks`, `errors`, `experiment`, `physics`, `program`,
`reconstruct`, `safety`, `schedules`, `status` and `store`.
"""
