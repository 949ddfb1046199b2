"""Recordings of time tags, from each vendor's file to counts, with an account of every click.

`reader` opens a recording and counts it. `binary_tags`, `tag_tables` and `tag_marks` read the
formats into a `tag_stream`. `click_ledger` keeps the account, and `click_remarks` puts it in words.

May import: within labctl.files, only `counts` and `settings`.
"""
