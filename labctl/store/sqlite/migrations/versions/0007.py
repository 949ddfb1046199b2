"""A run's metadata, the actuators' read-backs, and what a script says of each of its counts."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.add_column("runs", sa.Column("metadata", sa.JSON))
    op.add_column("measurements", sa.Column("positions", sa.Text))
    op.add_column("measurements", sa.Column("script", sa.Text))
    op.add_column("withdrawn", sa.Column("positions", sa.Text))
