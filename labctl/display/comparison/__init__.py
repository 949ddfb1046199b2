"""Two results side by side, for `labctl compare` and for the page.

Start with `numbers`, which pairs the numbers that both results determine. `agreement` says whether
those agree, `setups` lists what differs in how they were made, and `printing` prints a comparison.
A "side" is one of the two results.

May import: within labctl.display, only `text` and `verdict`.
"""
