"""Caches that two libraries keep for one object, kept here for a whole worker.

The tests open thousands of databases and draw hundreds of figures, with the same SQL and labels.
"""

import functools

from sqlalchemy import create_engine
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite
from sqlalchemy.util import LRUCache

from labctl.store.sqlite import database


def share_compiled_sql(patch):
    """SQLAlchemy files a compiled statement under its engine's dialect, so those are made equal."""
    patch.setattr(SQLiteDialect_pysqlite, "__eq__", lambda one, other: type(one) is type(other))
    patch.setattr(SQLiteDialect_pysqlite, "__hash__", lambda _: 0)
    options = {"compiled_cache": LRUCache(500)}
    sharing = functools.partial(create_engine, execution_options=options)
    patch.setattr(database, "create_engine", sharing)


def share_text_sizes(patch):
    """Matplotlib measures each label of an SVG figure again for every file."""
    from matplotlib.textpath import TextToPath

    measure, sizes = TextToPath.get_text_width_height_descent, {}

    def remembered(self, text, font, ismath):
        key = text, font.copy(), ismath
        if key not in sizes:
            sizes[key] = measure(self, text, font, ismath)
        return sizes[key]

    patch.setattr(TextToPath, "get_text_width_height_descent", remembered)
