"""An experiment compiled for one bench: a chip setting for each configuration of its schedule.

Start with `compiling.prepare_program`. `early_start` decides how much is compiled before a run
starts. `scanning` extends a program to the points of a scan. `caveats` and `forecast` say what to
expect of the run.

A "wiring" names the chip's inputs for the state's modes, and the outputs of each bucket. A mode is
"lit" if it holds photons. A setting's "transfer matrix" (outputs, M) is what the calibration
predicts for it, with losses. A bucket is "merged" if its detectors cannot tell its outputs apart.

May import: within labctl, only `bench`, `errors`, `experiment`, `known_errors`, `physics`,
`progress`, `reconstruct`, `scan_table`, `schedules` and `store`.
"""
