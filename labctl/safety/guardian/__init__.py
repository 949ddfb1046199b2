"""The guardian: a detached watchdog that makes the bench safe if its holder dies or hangs.

Start with `__main__`, the guardian's process; `launch` is the holder's side. The "orders" tell the
guardian what to guard, and the "pulse" is the heartbeat that the two share in memory.

May import: within labctl.safety, only `claims`, `detached`, `lock` and `safe_state`.
"""
