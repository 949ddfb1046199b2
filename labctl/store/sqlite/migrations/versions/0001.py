"""Runs, their measurements, analyses and log."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "runs",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("uuid", sa.Text, nullable=False, unique=True),
        *(sa.Column(n, sa.Text, nullable=False) for n in ("label", "kind", "status", "reason")),
        sa.Column("created_at", sa.Float, nullable=False),
        *(sa.Column(n, sa.Integer, nullable=False) for n in ("modes", "photons")),
        sa.Column("schedule", sa.Text, nullable=False),
        *(sa.Column(n, sa.Integer, nullable=False) for n in ("completed", "total")),
    )
    documents = ("experiment", "bench", "buckets", "versions", "caveats")
    op.create_table(
        "setups",
        sa.Column("run_id", sa.Integer, sa.ForeignKey("runs.id"), primary_key=True),
        sa.Column("seed", sa.BigInteger),
        *(sa.Column(n, sa.JSON, nullable=False) for n in documents),
        sa.Column("schedule_npz", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "measurements",
        sa.Column("run_id", sa.Integer, sa.ForeignKey("runs.id"), primary_key=True),
        *(sa.Column(n, sa.Integer, primary_key=True) for n in ("repeat", "configuration")),
        *(sa.Column(n, sa.Float) for n in ("finished_at", "elapsed_s", "exposure_s", "error")),
        sa.Column("counts", sa.Text, nullable=False),
        *(sa.Column(n, sa.LargeBinary) for n in ("theta", "phi", "drive", "power_mw", "transfer")),
    )
    op.create_table(
        "analyses",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("run_id", sa.Integer, sa.ForeignKey("runs.id"), nullable=False, index=True),
        sa.Column("created_at", sa.Float, nullable=False),
        *(sa.Column(n, sa.JSON, nullable=False) for n in ("versions", "result")),
    )
    op.create_table(
        "log",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("run_id", sa.Integer, sa.ForeignKey("runs.id"), nullable=False, index=True),
        sa.Column("at", sa.Float, nullable=False),
        *(sa.Column(n, sa.Text, nullable=False) for n in ("level", "message")),
    )
