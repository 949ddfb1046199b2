"""The live page's front: the bench, the queue, the current job, and the buttons.

Start with `room`. `control` has the buttons' routes. A "holder" is the process that has a bench's
instruments open.

May import: within labctl.display.pages, only `reports`.
"""
