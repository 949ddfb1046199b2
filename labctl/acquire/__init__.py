"""Acquisition: driving a bench through a schedule, and storing the counts as a run.

Start with `loop.Acquisition`; `recording` wraps it with the connection and the run's status, and
`background` compiles the later settings meanwhile. A
"pass" measures each configuration of the schedule once. A "spoiled" exposure is discarded and
retaken.

May import: within labctl, only `bench`, `checks`, `errors`, `experiment`, `program`, `progress`,
`reconstruct`, `safety` and `store`.
"""
