"""From a time tagger's tags (a time and a channel for each click) to counts of click patterns.

`rules` defines an event, `counting` and `pulses` count events, and `detector` is the base class of
the taggers' drivers. `delays` and `checks` find cable delays and mistakes in the bench file.
`pattern_bits` says what a tag adds to its event. `rise_times`, `rise_time_checks` and
`dark_readings` serve the detectors whose delay tells the photon number.

May import: within drivers, only `detection`, `errors`, `interfaces` and `readout`.
"""
