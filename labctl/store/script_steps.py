"""Storing a run whose length is open: a script's record, which grows by a step for each count.

A step is stored as a configuration of the only pass, so nothing that adds up passes merges steps.
"""

from dataclasses import replace

from sqlalchemy import select

from labctl.errors import StoreError
from labctl.store.records import Measurement, RunSetup
from labctl.store.runs import RunStore
from labctl.store.sqlite import schema


def create_record(store: RunStore, setup: RunSetup, kind: str, label: str, uuid: str) -> int:
    """As `RunStore.create`, for a run that has no step yet."""
    runs = schema.runs
    with store.database.writing() as connection:
        run = store.create(setup, kind, label, uuid)
        connection.execute(runs.update().where(runs.c.id == run).values(total=0))
        store.log(run, "info", f"started on {setup.bench.name} with seed {setup.seed}")
    return run


def add_step(store: RunStore, uuid: str, measurement: Measurement) -> int:
    """Store `measurement` durably as the next step of the run `uuid`, and return that step."""
    runs = schema.runs
    with store.database.writing() as connection:
        found = connection.execute(select(runs.c.id, runs.c.total).filter_by(uuid=uuid)).first()
        if found is None:
            raise StoreError(f"{store.database.path} no longer has the script's run")
        run, step = found
        store.add(run, replace(measurement, configuration=step))
        connection.execute(runs.update().where(runs.c.id == run).values(total=step + 1))
    return int(step)
