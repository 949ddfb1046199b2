"""The patterns of a time tagger's delayed window."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("measurements", sa.Column("accidentals", sa.Text))
    op.add_column("withdrawn", sa.Column("accidentals", sa.Text))
