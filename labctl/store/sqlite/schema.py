"""The current tables. A change here needs a migration in migrations/versions."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Float,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

metadata = MetaData()

runs = Table(
    "runs",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("uuid", Text, nullable=False, unique=True),
    Column("label", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("reason", Text, nullable=False),
    Column("created_at", Float, nullable=False),
    Column("modes", Integer, nullable=False),
    Column("photons", Integer, nullable=False),
    Column("schedule", Text, nullable=False),
    Column("completed", Integer, nullable=False),
    Column("total", Integer, nullable=False),
    Column("metadata", JSON),
)

# Separate from `runs`, so that listing runs reads no large value.
setups = Table(
    "setups",
    metadata,
    Column("run_id", ForeignKey("runs.id"), primary_key=True),
    Column("seed", BigInteger),
    Column("experiment", JSON, nullable=False),
    Column("bench", JSON, nullable=False),
    Column("buckets", JSON, nullable=False),
    Column("versions", JSON, nullable=False),
    Column("caveats", JSON, nullable=False),
    Column("schedule_npz", LargeBinary, nullable=False),
    Column("input_phases", Text),
    Column("resumes", JSON),
    Column("pass_shots", JSON),
    Column("drift_rad", Float),
)

# `repeat` numbers the round of the schedule. In a scan, that is pass * points + point.
measurements = Table(
    "measurements",
    metadata,
    Column("run_id", ForeignKey("runs.id"), primary_key=True),
    Column("repeat", Integer, primary_key=True),
    Column("configuration", Integer, primary_key=True),
    Column("finished_at", Float),
    Column("elapsed_s", Float),
    Column("exposure_s", Float),
    Column("error", Float),
    Column("counts", Text, nullable=False),
    Column("theta", LargeBinary),
    Column("phi", LargeBinary),
    Column("drive", LargeBinary),
    Column("power_mw", LargeBinary),
    Column("transfer", LargeBinary),
    Column("patterns", Text),
    Column("checksum", BigInteger),
    Column("accidentals", Text),
    Column("positions", Text),
    Column("script", Text),
)

# Counts that were taken out of `measurements`, to be measured again. Nothing analyses them.
withdrawn = Table(
    "withdrawn",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("run_id", ForeignKey("runs.id"), nullable=False, index=True),
    Column("reason", Text, nullable=False),
    Column("repeat", Integer),
    Column("configuration", Integer),
    Column("finished_at", Float),
    Column("exposure_s", Float),
    Column("counts", Text),
    Column("patterns", Text),
    Column("accidentals", Text),
    Column("positions", Text),
)

analyses = Table(
    "analyses",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("run_id", ForeignKey("runs.id"), nullable=False, index=True),
    Column("created_at", Float, nullable=False),
    Column("versions", JSON, nullable=False),
    Column("result", JSON, nullable=False),
)

log = Table(
    "log",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("run_id", ForeignKey("runs.id"), nullable=False, index=True),
    Column("at", Float, nullable=False),
    Column("level", Text, nullable=False),
    Column("message", Text, nullable=False),
)

calibrations = Table(
    "calibrations",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("uuid", Text, nullable=False, unique=True),
    Column("chip", Text, nullable=False),
    Column("sweep_id", ForeignKey("sweeps.id")),
    Column("summary", JSON, nullable=False),
    Column("content", JSON, nullable=False),
)

# A chip's active calibration is the one that it adopted last. `displaced_id` is the one that
# an import replaced.
adoptions = Table(
    "adoptions",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("calibration_id", ForeignKey("calibrations.id"), nullable=False),
    Column("at", Float, nullable=False),
    Column("displaced_id", Integer),
)

sweeps = Table(
    "sweeps",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("uuid", Text, nullable=False, unique=True),
    Column("chip", Text, nullable=False),
    Column("created_at", Float, nullable=False),
    Column("plan", JSON, nullable=False),
    Column("from_archive", Boolean),
)

readings = Table(
    "readings",
    metadata,
    Column("sweep_id", ForeignKey("sweeps.id"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("at", Float, nullable=False),
    Column("content", JSON, nullable=False),
)

# Entries that one command added share a `batch`. `experiment` has the request of the `job`: a run's
# experiment, or a calibration's options. `store.jobs.Job` describes the rest.
queue = Table(
    "queue",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("batch", Text, nullable=False),
    Column("bench", Text, nullable=False),
    Column("label", Text, nullable=False),
    Column("experiment", JSON, nullable=False),
    Column("seed", BigInteger, nullable=False),
    Column("run_uuid", Text, nullable=False),
    Column("duration_s", Float),
    Column("status", Text, nullable=False),
    Column("remark", Text, nullable=False),
    Column("job", Text, nullable=False, server_default="run"),
    Column("sweep_id", Integer),
    Column("held_with", Text),
    Column("trust", Text),
)
