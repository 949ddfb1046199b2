"""Planning, running and queueing experiments. Start with `run` in `measuring.py`.

A "program" is an experiment compiled for a bench. A queue "entry" is one stored "job" (an
experiment and its seed) with its status. A "caveat" is a warning that is stored with a run.

May import: within labctl.api, only `bench`, `shared` and `stored`.
"""
