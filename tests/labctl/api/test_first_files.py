"""`labctl init` writes a lab that can be rehearsed, or refuses and writes nothing."""

import shlex
import tomllib
from pathlib import Path

import pytest

import labctl
from calibration.mesh.named import named_layout
from calibration.mesh.table import table_of
from labctl.bench.bench import load_bench
from labctl.files.layouts import write_layout_table
from tests.support.builders import ROOT, write

PARTS = ("heater", "coupler")


def tables(path):
    return tomllib.loads(Path(path).read_text(encoding="utf-8"))


def test_without_options_it_writes_the_templates(cli):
    assert len(cli("init", "--json").json["files"]) == 3
    for template in (ROOT / "labctl/templates").iterdir():
        assert Path(template.name).read_text() == template.read_text()


@pytest.mark.parametrize(
    ("options", "lights"),
    [
        ("--modes 4 --layout Triangular", ["laser", "photons"]),
        ("--modes 5 --source pair --detectors buckets --no-laser", ["photons"]),
        ("--modes 4 --source heralded --detectors tes", ["laser", "photons"]),
        ("--modes 4 --source outside --layout symmetric", ["laser"]),
    ],
)
def test_a_lab_can_be_planned_at_once(cli, options, lights):
    assert cli("init", *options.split()).status == 0
    found = labctl.plan("experiment.toml", "bench.toml", progress=False)
    assert found.kind == "simulated" and found.chip_modes == int(options.split()[1])
    assert found.calibration.lights == lights and 0 < found.precision < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "--modes 4 --layout symmetric --source pair --no-laser",
        "--modes 4 --layout triangular --source outside --detectors tes",
        "--modes 4 --layout vendor",
    ],
)
def test_the_commands_that_it_prints_work(cli, options):
    plan, calibrate, run = (
        shlex.split(line.replace("\\", "/"))[1:]
        for line in cli("init", "my lab", *options.split(), "--json").json["next"]
    )
    assert cli(*plan).status == 0
    assert cli(*calibrate, "--seed", 1).status == 0
    assert cli(*run, "--seed", 1).status == 0
    assert labctl.load_result("last").state_fidelity > 0.9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--modes 3", "4 to 26 modes"),
        ("--modes 0", "4 to 26 modes"),
        ("--modes 1000000000", "4 to 26 modes"),
        ("--modes 20 --detectors clicks", "up to 16 modes"),
        ("--modes 20 --no-laser", "leave out --no-laser"),
        ("--source outside --no-laser", "only a laser shows"),
        ("--layout hexagonal", "rectangular, triangular, symmetric, vendor"),
        ("--layout lost.csv", "lost.csv"),
        ("--source sun", "sun"),
    ],
)
def test_a_lab_that_would_not_work_is_refused(cli, options, cause):
    outcome = cli("init", "lab", *options.split())
    assert outcome.status == 2 and cause in outcome.err
    assert not Path("lab").exists()


def test_no_file_is_overwritten(cli):
    write("bench.toml", "mine")
    assert cli("init", "--modes", 4).status == 2
    assert Path("bench.toml").read_text() == "mine" and not Path("experiment.toml").exists()


def test_a_table_gives_the_size_and_channels_and_stays_where_it_is(cli):
    layout = named_layout("triangular", 4)
    channels = list(range(40, 40 - len(layout.heaters), -1))
    write_layout_table(Path("my mesh.csv"), table_of(layout, channels))
    assert cli("init", "lab", "--layout", "my mesh.csv").status == 0
    assert tables("lab/bench.toml")["chip"]["layout"] == "../my mesh.csv"
    chip = load_bench("lab/bench.toml").chip
    assert (chip.layout, chip.channels) == (layout, channels)
    assert cli("init", "other", "--layout", "my mesh.csv", "--modes", 6).status == 2


def test_a_layout_that_can_measure_nothing_is_refused(cli):
    rows = [f"{step},{part},{guide}" for guide in (0, 2) for step in (0, 1) for part in PARTS]
    write("pairs.csv", "\n".join(["step,element,waveguide", *rows]))
    outcome = cli("init", "lab", "--layout", "pairs.csv")
    assert outcome.status == 2 and "cannot measure even a state of 2 modes" in outcome.err
    assert not Path("lab").exists()
