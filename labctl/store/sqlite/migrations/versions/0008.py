"""Calibrations in the queue, the runs that one holds back, and the trust in an outcome."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.add_column("queue", sa.Column("job", sa.Text, nullable=False, server_default="run"))
    op.add_column("queue", sa.Column("sweep_id", sa.Integer))
    op.add_column("queue", sa.Column("held_with", sa.Text))
    op.add_column("queue", sa.Column("trust", sa.Text))
    op.execute("UPDATE queue SET trust = 'bad' WHERE status = 'done' AND remark LIKE '%; BAD FIT'")
