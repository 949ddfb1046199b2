"""Checks of a bench: `labctl check`, `labctl align`, and the fingerprint taken before a run.

Start with `checkup.examine`. The "fingerprint" is the instruments' identities and the heaters'
resistances. "Singles" are a detector's clicks, whether or not another clicks with it.

May import: within labctl, only `bench`, `errors`, `formats`, `physics`, `program`, `safety`,
`status` and `store`.
"""
