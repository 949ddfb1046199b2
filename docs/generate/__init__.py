"""Makes the reference pages of the manual from the code. It is not part of the installed package.

    python -m docs.generate              # write the pages into docs/reference
    python -m docs.generate --missing    # list what has no description, and write nothing

Start with `pages`. A key's meaning comes from the `Attributes:` section of its class's docstring,
and a flag's from the `Args:` section of its command's. Each page opens with its file in `texts`.
"""
