"""The bench: the instruments that a bench file describes, and how they are wired to the chip.

Start with `bench.load_bench`. Nothing here opens an instrument; `labctl.safety` does that. A "port"
is an input or output of the chip, and a "bucket" is a group of outputs whose photons are counted
together.

May import: within labctl, only `command_start`, `errors`, `files`, `formats`, `physics` and
`reconstruct`.
"""
