"""Archives that match their checksum, but that labctl cannot have written."""

import hashlib
from pathlib import Path

import pytest

import labctl
from tests.support.builders import sql, unpack

CHANGES = {
    "deep": ("setups SET caveats = ?", "[" * 5000 + "]" * 5000, "caveats is nested past"),
    "less deep": ("sweeps SET plan = ?", "[" * 400 + "]" * 400, "plan is nested past"),
    "long integer": ("analyses SET versions = ?", f"[{'9' * 5000}]", "is not a JSON record"),
    "text for a number": ("runs SET total = ?", "many", "total has the type text"),
    "bytes for text": ("log SET message = ?", b"\xff", "message has the type blob"),
    "a table for a list": ("setups SET caveats = ?", '{"a": 1}', "table setups is damaged"),
    "a list for a table": ("setups SET versions = ?", "[1]", "table setups is damaged"),
    "a list for a plan": ("sweeps SET plan = ?", "[1]", "SweepPlan"),
    "status": ("runs SET status = ?", "fine", "unknown kind or status"),
    "modes": ("runs SET modes = ?", 9, "disagree on the number of modes"),
    "summary": ("calibrations SET summary = json_set(summary, '$.problems', ?)", 5, "problems"),
    "1e308": (
        "calibrations SET content = json_set(content, '$.model.cell_loss_db', ?)",
        1e308,
        "model.cell_loss_db: must be from",
    ),
}


@pytest.fixture(scope="module")
def unsealed(tmp_path_factory):
    """The database within an archive that release d7a20a2 wrote."""
    archive = unpack("run.labctl", tmp_path_factory.mktemp("archive") / "run.labctl", "d7a20a2")
    return archive.read_bytes().rpartition(b"labctl sha256:")[0]


@pytest.mark.parametrize("case", CHANGES)
def test_a_resealed_archive_with_a_wrong_value_is_refused(unsealed, case):
    statement, value, cause = CHANGES[case]
    path = Path("bad.labctl")
    path.write_bytes(unsealed)
    sql(path, f"UPDATE {statement}", value)
    changed = path.read_bytes()
    path.write_bytes(changed + b"labctl sha256:" + hashlib.sha256(changed).digest())
    with pytest.raises(labctl.InputError, match=f"(?s)not a sound labctl archive.*{cause}"):
        labctl.import_archive(path)
    assert not Path("labctl.db").exists()
