"""Text, tables and arrays as other programs save them. Nothing here knows what they mean.

Every reader has size limits, so that a wrong or damaged file is refused before it fills the memory.
docs/reference/limits.md lists them.

May import: within labctl, only `errors`.
"""
