"""Click patterns, and what is known of each run's input phases."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("measurements", sa.Column("patterns", sa.Text))
    op.add_column("setups", sa.Column("input_phases", sa.Text))
    setups = sa.table(
        "setups",
        sa.column("run_id"),
        sa.column("bench", sa.JSON),
        sa.column("caveats", sa.JSON),
        sa.column("input_phases"),
    )
    runs = sa.table("runs", sa.column("id"), sa.column("kind"))
    stored = sa.select(setups, runs.c.kind).join(runs, runs.c.id == setups.c.run_id)
    for row in op.get_bind().execute(stored).all():
        phases = _input_phases(row.kind, row.bench, row.caveats)
        op.execute(setups.update().where(setups.c.run_id == row.run_id).values(input_phases=phases))


def _input_phases(kind: str, bench: dict[str, Any], caveats: list[str]) -> str | None:
    """No bench file could yet state a stabilised path, but every simulated bench had one."""
    if any("without a coherent reference" in caveat for caveat in caveats):
        return "unknown"
    if kind != "measured":
        return "stable" if kind == "simulated" else None
    probe = bench.get("settings", {}).get("probe") or {}
    return "assumed" if probe.get("reference") else "unknown"
