"""The SQLite file itself: its tables, transactions, locks, migrations and backups.

In this package, `driver` is a bare `sqlite3` connection (SQLAlchemy's "driver connection"), and not
an instrument's driver. WAL is SQLite's write-ahead log.

May import: nothing else within labctl.store.
"""
