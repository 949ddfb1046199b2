import pytest

import labctl
from labctl.display.pages.serving.reader import Reader
from labctl.store.catalogue import current_run
from labctl.store.follower import RunFollower
from labctl.store.records import Measurement
from labctl.store.runs import RunStore
from labctl.store.sqlite import migration
from labctl.store.sqlite.database import Database
from tests.support.builders import experiment, sql, unpack
from tests.support.shared import done_once


@done_once
def a_run_of_many_passes():
    labctl.run(experiment(shots=100, passes=40, schedule="compact"), seed=1)


@pytest.fixture
def store():
    a_run_of_many_passes()
    with Database() as database:
        yield RunStore(database)


def followed(store, follower=None):
    summary = store.summary(1, counted=False)
    follower = follower or RunFollower(store, summary)
    follower.update(store, summary)
    return follower


def test_it_holds_the_runs_counts_in_a_few_groups_of_passes(store):
    follower, whole = followed(store), store.load(1)
    assert follower.run().histograms() == whole.histograms()
    assert follower.run().summary == whole.summary
    assert follower.run().duration_s == pytest.approx(whole.duration_s)
    assert len(follower.run().measurements) == 8 * 12
    assert follower.analysis.events == whole.events


def test_a_poll_reads_only_new_rows_and_notices_withdrawn_ones(store, monkeypatch):
    follower, last = followed(store), store.load(1).measurements[-3:]
    store.withdraw(1, [(each.repeat, each.configuration) for each in last], "doubtful")
    assert followed(store, follower).run().summary.completed == 477
    assert follower.analysis is None

    parsed, from_row = [], Measurement.from_row
    monkeypatch.setattr(Measurement, "from_row", lambda row: parsed.append(row) or from_row(row))
    followed(store, follower)
    assert not parsed
    for each in last:
        store.add(1, each)
    store.add_caveat(1, "a caveat")
    store.log(1, "warning", "new")
    run = followed(store, follower).run()
    assert len(parsed) == 3
    assert (run.log[-1].message, run.setup.caveats) == ("new", ["a caveat"])
    assert run.histograms() == store.load(1).histograms()


def test_a_damaged_row_is_named_and_costs_no_other(store):
    sql("labctl.db", "UPDATE measurements SET counts = '[' WHERE rowid = 7")
    run = followed(store).run()
    assert run.summary.completed == 479 and "row 7" in str(run.damaged[0])


def test_an_older_database_is_migrated_once_and_left_as_it_is(monkeypatch):
    path, migrations, migrate = unpack("database.db"), [], migration.upgrade
    monkeypatch.setattr(migration, "upgrade", lambda *given: migrations.append(migrate(*given)))
    before, reader = path.read_bytes(), Reader(path.resolve())
    for _ in range(3):
        with reader.database() as database:
            assert reader.view(database, current_run(database)).summary.completed
    assert len(migrations) == 1 and path.read_bytes() == before
