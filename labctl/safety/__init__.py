"""Exclusive use of a bench, and bringing its heaters to zero however a process ends.

Start with `connection.Connection`, through which every experiment drives the bench. `rescue` is
`labctl safe`, and docs/explanation/safety.md explains the design.

- The "holder" is the process that has locked the bench. Its `guardian` is a watchdog process.
- In the "safe state" the heaters are at zero and the switches are parked.
- In a "rest" the heaters are at zero, but the bench stays held, as during `labctl pause`.
- A "checkpoint" is where a driver reports progress, and where a stop can interrupt it.
  `silent_s` is how long the driver expects to take until its next checkpoint.

May import: within labctl, only `bench`, `errors`, `files`, `namesakes`, `status` and `store`.
"""
