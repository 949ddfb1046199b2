"""Planning and running experiments. Start with `run` in `measuring.py`.

A "program" is an experiment compiled for a bench. A "caveat" is a warning that is stored with a
run.

May import: within labctl.api, only `shared` and `stored`.
"""
