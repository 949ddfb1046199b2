"""Acquisition: driving a bench through a schedule, and storing the counts as a run.

Start with `loop.Acquisition`; `recording` wraps it with the connection and the run's status, and
`background` compiles the later settings meanwhile. `knob` moves the actuator of a scan.

A "round" measures each configuration of the schedule once. A "pass" is one round, or in a scan a
round at each point. A "spoiled" exposure is discarded and retaken.

May import: within labctl, only `bench`, `checks`, `errors`, `experiment`, `program`, `progress`,
`reconstruct`, `safety` and `store`.
"""
