"""Filling a database with many analysed runs, which are copies of a few real ones."""

import json
import sqlite3
import time
from contextlib import closing
from itertools import cycle, islice
from uuid import uuid4


def add_copies(db, source, runs, count):
    """Add `count` runs to `db`, copied in turn from those `runs` of the database `source`.

    Each has a uuid, a label and metadata of its own, and every tenth has a note. Returns their
    numbers.
    """
    with closing(sqlite3.connect(db)) as connection, connection:
        connection.execute("ATTACH ? AS source", (str(source),))
        originals = islice(cycle(runs), count)
        return [_add_copy(connection, run, place) for place, run in enumerate(originals)]


def _add_copy(connection, run, place):
    (old_uuid,) = connection.execute("SELECT uuid FROM source.runs WHERE id = ?", (run,)).fetchone()
    metadata = {"sample": f"QD {place % 40}", "temperature_k": 4 + place % 7 / 2}
    own = {
        "uuid": uuid4().hex,
        "label": f"cooldown {place // 20}",
        "metadata": json.dumps(metadata),
    }
    number = _copy_rows(connection, "runs", "id", run, own)
    for table in ("setups", "measurements", "analyses", "log"):
        _copy_rows(connection, table, "run_id", run, {"run_id": number})
    connection.execute(
        "UPDATE main.analyses SET result = replace(result, ?, ?) WHERE run_id = ?",
        (old_uuid, own["uuid"], number),
    )
    if place % 10 == 0:
        connection.execute(
            "INSERT INTO main.log (run_id, at, level, message) VALUES (?, ?, 'note', ?)",
            (number, time.time(), "Realigned the input fibres before this one."),
        )
    return number


def _copy_rows(connection, table, key, run, changes):
    """Copy the rows whose `key` is `run`, with `changes` to some columns. Returns the last id."""
    names = [row[1] for row in connection.execute(f"PRAGMA main.table_info({table})")]
    names = [name for name in names if name != "id"]
    values = [f":{name}" if name in changes else name for name in names]
    statement = (
        f"INSERT INTO main.{table} ({', '.join(names)}) "
        f"SELECT {', '.join(values)} FROM source.{table} WHERE {key} = :original ORDER BY rowid"
    )
    return connection.execute(statement, changes | {"original": run}).lastrowid
