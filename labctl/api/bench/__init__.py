"""Work on a bench between runs: check, align, read pulses, calibrate, script, stop and pause.

A bench's "holder" is the one process that has locked its instruments. Start with `connecting.py`,
whose record of a script is described by `script_setup.py`.

May import: within labctl.api, only `shared`.
"""
