"""HTML: the reports and the live page of `labctl watch`, which share their Jinja `templates`.

Start with `reports`, which shows one run or calibration. `live` is the server, which the browser
polls. Its front is the `control_room`, and `browsing` has its other pages. Both read the database
through `serving`.

May import: within labctl.display, only `calibrations`, `comparison`, `figures`, `text`
and `verdict`.
"""
