"""Showing runs, results and calibrations. Nothing here opens an instrument.

Start with `text`, which words the results. `figures` plots them, and `pages` puts both into HTML.
A dictionary of "facts" maps a label to its text, and is shown as a table of two columns.

May import: within labctl, only `command_start`, `errors`, `formats`, `metadata`, `namesakes`,
`physics`, `progress`, `reconstruct`, `schedules`, `status` and `store`.
"""
