"""Results as text: tables and progress bars for the terminal, and the wording that pages reuse.

Start with `result.show_details`. `words` formats numbers and times, and `terminal` prints them.
A value is "undetermined" if it depends on input phases that are unknown, or if the settings of a
custom schedule leave it open.

May import: nothing else within labctl.display.
"""
