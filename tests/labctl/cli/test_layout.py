import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

import labctl
from calibration.mesh.layout import MAX_PARTS, Layout
from calibration.mesh.named import NAMES, named_layout
from labctl.api.shared import open_store
from labctl.bench.bench import build_bench
from labctl.bench.layout_words import lacks, universality
from labctl.display.figures import canvas, mesh
from labctl.files.settings import Document
from sim_backend.presets import realistic
from tests.support.builders import experiment_file, haar, write
from tests.support.layouts import irregular, multiplied_out, random_layout


def bench_of(layout, modes=4, **chip):
    tables = realistic("own", modes, 0, layout=layout)
    tables["chip"] |= chip
    return build_bench(Document("own", tables), "own")


def texts_of(figure):
    return [text.get_text() for text in figure.axes[0].texts]


@pytest.mark.parametrize(("name", "heaters"), list(zip(NAMES, (30, 30, 34), strict=True)))
def test_a_named_layout_is_counted_drawn_and_written_as_a_table(cli, name, heaters):
    found = cli("layout", name, "--modes", 6, "--out", "a.svg", "--table", "a.csv", "--json").json
    assert (found["heaters"], found["couplers"], found["cells"]) == (heaters, 30, 15)
    assert found["universal"] is True and found["lacks"] == found["idle_channels"] == []
    assert "<svg" in Path("a.svg").read_text(encoding="utf-8")
    assert cli("layout", "a.csv", "--json").json == found | {"name": None}


def test_a_bench_gives_its_own_channels_and_leaves_out_absent_heaters():
    found = labctl.layout(bench=bench_of("rectangular", 2, channels=["none", 1]), out="a.png")
    assert found.heaters == 1 and found.input_channels == []
    assert [row["channel"] for row in found.rows] == [None, 1, None]


def test_each_channel_is_written_on_its_own_heater():
    layout = irregular()
    channels = list(range(100, 100 + len(layout.heaters)))
    figure = canvas.draw(lambda figure: mesh.floor_plan(figure, layout, channels), "")
    drawn = {text.get_text(): text.get_position() for text in figure.axes[0].texts}
    places = zip(channels, layout.heaters, strict=True)
    assert drawn == {str(channel): (step - 0.5, guide) for channel, (step, guide) in places}


def test_what_a_layout_lacks_is_said(cli):
    rows = "0,coupler,0\n1,coupler,0\n2,heater,1\n2,coupler,1\n3,heater,0\n"
    out = cli("layout", write("t.csv", f"step,element,waveguide\n{rows}")).out
    for words in (
        "no path from input to output: 2 to 0.",
        "lone coupler has a fixed splitting ratio: step 2 on waveguide 1",
        "no heater between its two couplers: step 0 on waveguide 0",
        "need 4 heaters with an effect, and it has 1",
        "channel 1",
    ):
        assert words in out


@pytest.mark.parametrize("seed", range(30))
def test_the_idle_heaters_are_those_that_change_only_output_phases(seed):
    layout, rng = random_layout(seed), np.random.default_rng(seed)
    every = [(step, guide) for step in range(24) for guide in range(layout.modes)]
    phases = dict(zip(every, rng.uniform(0, 6, len(every)), strict=True))
    before, idle = multiplied_out(layout, phases), []
    for heater, place in enumerate(layout.heaters):
        change = multiplied_out(layout, phases | {place: phases[place] + 1}) @ before.conj().T
        if np.allclose(np.abs(change), np.eye(layout.modes)):
            idle.append(heater)
    assert layout.idle_heaters == idle
    assert bool(lacks(layout)) == (universality(layout) is not True)


def test_a_triangle_without_one_inner_heater_is_not_called_universal():
    whole = named_layout("triangular", 3)
    short = Layout(3, whole.heaters[:3] + whole.heaters[4:], whole.couplers)
    wanted, rng = np.abs(haar(3, 1)), np.random.default_rng(0)

    def least_miss(layout):
        def miss(phases):
            made = multiplied_out(layout, dict(zip(layout.heaters, phases, strict=True)))
            return (np.abs(made) - wanted).ravel()

        starts = rng.uniform(0, 6, (4, len(layout.heaters)))
        return min(least_squares(miss, start).cost for start in starts)

    assert universality(whole) is True and least_miss(whole) < 1e-10
    assert universality(short) is not True and least_miss(short) > 1e-3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "give one of these"),
        ("symmetric", "needs --modes"),
        ("symmetric --modes 1000", "from 2 to 64"),
        ("reck --modes 4", "rectangular, triangular, symmetric"),
        ("bench.toml", "--bench bench.toml"),
        ("--bench sim:ideal", 'driver = "heaters" has a layout'),
        ("--bench sim:realistic --modes 4", "--modes goes with"),
        ("symmetric --modes 4 --out a.jpg", "must be one of"),
        ("symmetric --modes 4 --table mine.csv", "mine.csv exists"),
    ],
)
def test_bad_arguments_are_refused_and_no_table_is_overwritten(cli, arguments, cause):
    write("mine.csv", "typed by hand")
    outcome = cli("layout", *arguments.split())
    assert outcome.status == 2 and cause in outcome.err
    assert Path("mine.csv").read_text(encoding="utf-8") == "typed by hand"


def import_heater_table(bench):
    """Adopt a calibration from a table with a row for each real heater, and no other."""

    rows = [f"{h},1000,50,0" for h in range(len(bench.chip.layout.heaters))]
    table = write("h.csv", "\n".join(["channel,resistance_ohm,power_2pi_mw,offset_rad", *rows]))
    labctl.import_calibration(table, bench)


def test_the_figures_of_a_symmetric_chip_show_its_heaters_and_no_static_phase():
    bench = bench_of("symmetric")
    labctl.calibrate(bench, seed=1)
    model = labctl.load_calibration().model
    assert (len(model.layout.heaters), len(model.channels)) == (14, 16)
    figures = labctl.calibration_figures()
    percent = 100 * np.sin(np.pi / 4 + model.coupler_rad) ** 2
    assert texts_of(figures["couplers"]) == [f"{value:.1f}" for value in percent]
    assert figures["crosstalk"].axes[0].images[0].get_array().shape == (14, 14)
    assert len(texts_of(figures["fringes"])) == 14

    labctl.run(experiment_file(modes=2, photons=1), bench, seed=1)
    with open_store(None) as store:
        power_mw = store.load("last").measurements[-1].power_mw
    assert texts_of(labctl.figures()["mesh"]) == [f"{mw:.1f}" for mw in power_mw[:14]]
    assert labctl.layout(calibration="last") == labctl.layout("symmetric", modes=4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"heaters": ["x"] * (MAX_PARTS + 1)}, "model.layout.heaters: 4,201 are past the limit"),
        ({"couplers": [[0, 3]]}, "the coupler at (0, 3) is not on the chip"),
        ({"couplers": 7}, "model.layout.couplers"),
        ({"heaters": [[1, 0]]}, "channels must have the shape"),
        ({"name": "triangular"}, "not those of a layout named 'triangular'"),
    ],
)
def test_an_exported_calibration_with_a_damaged_layout_is_refused(cli, changes, cause):
    import_heater_table(bench_of("symmetric"))
    labctl.export_calibration("last", "c.json")
    assert cli("calibration", "import", "c.json", "--db", "whole.db").status == 0
    content = json.loads(Path("c.json").read_text(encoding="utf-8"))
    content["model"]["layout"] |= changes
    outcome = cli("calibration", "import", write("c.json", json.dumps(content)), "--db", "new.db")
    assert outcome.status == 2 and cause in outcome.err
