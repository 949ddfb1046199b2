"""Showing runs, results and calibrations. Nothing here opens an instrument.

Start with `verdict`, which says what to quote from a result. `text` words the details, `figures`
plots them, and `pages` puts all three into HTML.
A dictionary of "facts" maps a label to its text, and is shown as a table of two columns.

May import: within labctl, only `command_start`, `errors`, `formats`, `metadata`, `namesakes`,
`physics`, `progress`, `reconstruct`, `schedules`, `status` and `store`.
"""
