"""Reading and writing users' files: settings, counts, layouts, heaters, readouts and recordings.

`labctl.formats` decodes a file, and this package gives the contents their meaning. Lock files are
here too, and `exported` reads the files that `labctl export` has written.

May import: within labctl, only `errors`, `experiment`, `formats`, `physics` and `schedules`.
"""
