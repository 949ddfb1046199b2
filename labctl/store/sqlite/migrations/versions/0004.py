"""Checksums of counts, withdrawn counts, resumes, and what an import has displaced or brought."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("measurements", sa.Column("checksum", sa.BigInteger))
    op.add_column("setups", sa.Column("resumes", sa.JSON))
    op.add_column("adoptions", sa.Column("displaced_id", sa.Integer))
    op.add_column("sweeps", sa.Column("from_archive", sa.Boolean))
    op.create_table(
        "withdrawn",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("run_id", sa.Integer, sa.ForeignKey("runs.id"), nullable=False, index=True),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("repeat", sa.Integer),
        sa.Column("configuration", sa.Integer),
        sa.Column("finished_at", sa.Float),
        sa.Column("exposure_s", sa.Float),
        sa.Column("counts", sa.Text),
        sa.Column("patterns", sa.Text),
    )
