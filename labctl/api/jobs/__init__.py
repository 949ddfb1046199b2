"""The queue of runs and calibrations, and the control page's desk. Start with `queueing.py`.

A queue "entry" is one stored "job" with its status. Each kind of job has a "task", which checks it
and carries it out; `task.py` says what the queue asks of one.

May import: within labctl.api, only `bench`, `measurement`, `shared` and `stored`.
"""
