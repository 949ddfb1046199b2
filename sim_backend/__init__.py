"""The bench that is not there. It is reached through entry points and has no public names."""
