"""The queue, the drift that it measures, and the passes of a run to a precision."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("setups", sa.Column("pass_shots", sa.JSON))
    op.add_column("setups", sa.Column("drift_rad", sa.Float))
    op.create_table(
        "queue",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("batch", sa.Text, nullable=False),
        sa.Column("bench", sa.Text, nullable=False),
        sa.Column("label", sa.Text, nullable=False),
        sa.Column("experiment", sa.JSON, nullable=False),
        sa.Column("seed", sa.BigInteger, nullable=False),
        sa.Column("run_uuid", sa.Text, nullable=False),
        sa.Column("duration_s", sa.Float),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("remark", sa.Text, nullable=False),
    )
