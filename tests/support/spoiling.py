"""Stored runs in labctl.db that are given a spoiled pass, or the times of a real bench."""

import labctl
from tests.support.builders import experiment, sql

# 2027-01-31 12:00 UTC
NOON = 1801396800.0


def simulated(seed, bench="sim:ideal", state=0, **more):
    """The result of a new run of a random, somewhat mixed, (3,2) state."""
    wanted = experiment(seed=state, **{"white": 0.2, "shots": 2000} | more)
    return labctl.run(wanted, bench, seed=seed, progress=False)


def graft(run, donor, repeats):
    """Give `run` the counts and exposures that `donor` has in those `repeats`."""
    for repeat in repeats:
        sql(
            "labctl.db",
            "UPDATE measurements AS m SET checksum = NULL, (counts, patterns, exposure_s) = "
            "(SELECT counts, patterns, exposure_s FROM measurements WHERE run_id = ? AND "
            "repeat = m.repeat AND configuration = m.configuration) "
            "WHERE run_id = ? AND repeat = ?",
            donor,
            run,
            repeat,
        )


def as_measured(run, pass_s=3600.0, configurations=48):
    """Make `run` a measured one that starts at `NOON`, and takes `pass_s` for each pass."""
    sql("labctl.db", "UPDATE runs SET kind = 'measured' WHERE id = ?", run)
    step_s = pass_s / configurations
    sql(
        "labctl.db",
        "UPDATE measurements SET checksum = NULL, elapsed_s = ?, "
        "finished_at = ? + ? * (repeat * ? + configuration + 1) WHERE run_id = ?",
        *(step_s, NOON, step_s, configurations, run),
    )
