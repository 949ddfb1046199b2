"""The contributors' map of the source is complete."""

from tests.support.builders import ROOT


def test_it_names_every_package():
    page = (ROOT / "docs/contributing.md").read_text(encoding="utf-8")
    roots = ("calibration", "drivers", "labctl", "sim_backend")
    packages = {path.parent.name for root in roots for path in (ROOT / root).rglob("__init__.py")}
    assert {name for name in packages if f"`{name}`" not in page} == set()
