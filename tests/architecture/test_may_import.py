import pytest

from tests.support.builders import ROOT

grimp = pytest.importorskip("grimp", reason="it comes with the extra `lint`")


def test_an_import_that_a_docstring_does_not_allow_is_a_breach(monkeypatch):
    from tests.architecture.may_import import breaches

    monkeypatch.syspath_prepend(ROOT)
    graph = grimp.build_graph("calibration", "drivers", cache_dir=None)
    assert list(breaches(graph)) == []
    graph.add_import(importer="calibration.mesh.layout", imported="calibration.chip.model")
    graph.add_import(importer="drivers.tags.rules", imported="calibration.record")
    assert list(breaches(graph)) == [
        "calibration.mesh.layout imports calibration.chip.model, which calibration.mesh may not.",
        "drivers.tags.rules imports calibration.record, which drivers may not.",
    ]
