"""HTML: the reports and the live page of `labctl watch`, which share their Jinja templates.

Start with `views`: a "view" gives a template the text and figures of one run or calibration.
`room` does that for the control room, the live page's front. `live` is the server, which the
browser polls. `estimates` decides when to compute a live estimate, and `estimating` does it.
Each `*_routes` module serves one family of its pages: the list of runs, a run, a comparison, and
calibrations. `reader` is their way to the database, and `figure_server` draws their figures.
A "holder" is the process that has a bench's instruments open.

May import: within labctl.display, only `comparison`, `figures`, `lab_book`, `text` and `verdict`.
"""
