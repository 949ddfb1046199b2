"""The guardian: a detached process that makes the bench safe if its holder dies or hangs."""
