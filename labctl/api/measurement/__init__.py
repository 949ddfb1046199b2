"""Planning, running and queueing experiments. Start with `run` in `measuring.py`.

A "program" is an experiment compiled for a bench. A "caveat" is a warning that is stored with a
run. A queue "entry" is one stored "job" (a run or a calibration) with its status. Each kind of job
has a "task", which checks it and carries it out; `task.py` says what the queue asks of one.

May import: within labctl.api, only `bench`, `shared` and `stored`.
"""
