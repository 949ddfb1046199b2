"""What is said of a calibration: its verdict, the parts that it measured, and its history."""

import json
import shutil

import numpy as np
import pytest

import labctl
from calibration.chip.model import Sight
from calibration.chip.processor_model import ProcessorModel
from labctl.api.shared import open_calibrations
from labctl.display.calibrations import measured_parts as measured
from labctl.display.calibrations.changes import compare_calibrations, comparison_rows
from labctl.display.calibrations.describing import calibration_line, describe
from labctl.display.calibrations.history import history, in_time_order
from labctl.display.calibrations.tables import NOT_MEASURED, tables_of
from labctl.errors import InputError
from sim_backend.scoring import specimen_bench
from tests.support.builders import sql, unpack, write
from tests.support.chip_history import (
    by_laser,
    by_photons,
    failed,
    later,
    refreshed,
    store,
    with_dead_heater,
)


def entries_of(chip, part=slice(None)):
    with open_calibrations(None) as stored:
        return history(stored, in_time_order(stored.summaries(chip)), part)


def heater_table():
    rows = [f"{h},{1000 + h},50,0" for h in range(1, 12)]
    table = write("h.csv", "\n".join(["channel,resistance_ohm,power_2pi_mw,offset_rad", *rows]))
    return labctl.load_calibration(labctl.import_calibration(table, specimen_bench(4)).calibration)


def test_the_terminal_opens_with_the_figure_then_the_trust_then_the_limits(cli):
    made = by_photons()
    store(made)
    first, second, third = cli("calibration", "show", 1).out.strip().splitlines()[:3]
    assert float(first.split()[4]) == pytest.approx(made.expected_error, rel=0.05)
    assert "pass mark 0.005" in first and "M = 3, N = 2" in first
    assert "can it be trusted?" in second and "Yes." in second
    assert "what limits it" in third


def test_a_dead_heater_is_named_even_by_a_refresh_that_an_earlier_release_stored(cli):
    dead = with_dead_heater()
    refresh = refreshed(dead, 1, 0.0)
    store(dead, refresh)
    sql("labctl.db", "UPDATE calibrations SET summary = json_remove(summary, '$.dead_channels')")
    assert cli("calibration", "list").out.count("passed with a dead heater (channel 5)") == 2
    listed = cli("calibration", "list", "--json").json
    assert [(each["passed"], each["dead_channels"]) for each in listed] == [(True, [5])] * 2
    for each in (dead, refresh):
        assert describe(each)["can it be trusted?"].startswith("With care. It has a dead heater")
        assert calibration_line(each).count("Channel 5, theta of cell 2") == 1


def test_a_line_gives_the_outcome_the_error_and_each_problem():
    made = by_laser().model_copy(update={"expected_error": 0.001})
    assert calibration_line(made) == "passed; expected error of rho_HW 0.0010"
    troubled = later(made, 0, problems=["One.", "Two."])
    assert calibration_line(troubled).startswith("passed with 2 problems; ")
    assert calibration_line(troubled).endswith(". One. Two.")
    assert calibration_line(failed(troubled)).startswith("FAILED, with 2 problems; ")
    assert calibration_line(heater_table()) == "not validated; expected error of rho_HW not known"


def test_a_failure_says_which_pass_mark_it_missed():
    made = by_laser()
    assert "0.85000 is under the pass mark of 0.99" in describe(failed(made))["can it be trusted?"]
    validation = made.validation.model_copy(update={"passed": False})
    facts = describe(later(made, 0, validation=validation, expected_error=0.02))
    assert "expected error is over its pass mark" in facts["can it be trusted?"]
    assert "raise pass_error" in facts["what limits it"]


@pytest.mark.parametrize("groups", [[[port] for port in range(6)], [[0, 1, 2], [3, 4, 5]]])
def test_a_coupler_counts_as_measured_just_if_it_changes_the_light_that_is_counted(groups):
    """Checked by turning each coupler of a lossless chip, whose heaters are all live."""
    made = by_photons()
    lossless = {"cell_loss_db": 1e-12, "cell_excess_db": None, "held": []}
    made = later(made, 0, lossless | {"sight": Sight(inputs=[0, 1], outputs=groups)})
    model, phases = made.model, np.random.default_rng(0).uniform(0, 6, (3, 30))

    def counted(chip):
        light = np.abs(chip.circuit.propagate(phases, np.eye(6)[:, :2])) ** 2
        return np.array([light[:, ports].sum(axis=1) for ports in groups])

    turned = [model.changed(coupler_rad=model.coupler_rad + 0.1 * one) for one in np.eye(30)]
    matters = [np.abs(counted(each) - counted(model)).max() > 1e-9 for each in turned]
    assert 0 < sum(matters) < 30
    assert (~np.isnan(measured.coupling_percent(made))).tolist() == matters


def test_what_photons_did_not_see_is_in_no_mean_and_in_no_comparison():
    made = by_photons()
    model, is_unseen = made.model, np.isnan(measured.coupling_percent(made))
    response = model.rad_per_mw.copy()
    response[model.held] *= 50
    absurd = {"coupler_rad": np.where(is_unseen, 0.7, model.coupler_rad), "rad_per_mw": response}
    other = later(made, 0, absurd)
    assert describe(other) == describe(made)
    assert describe(made)["couplers"].endswith("over 22 of 30")
    assert describe(made)["port losses"] == NOT_MEASURED
    assert "not told apart from the chip's output losses" in describe(made)["relative efficiency"]
    assert {sizes["largest"] for sizes in compare_calibrations(made, other).values()} == {0}
    unmeasured = [row[0] for row in comparison_rows(made, other) if "not measured" in row[1]]
    assert unmeasured == ["input_loss_db", "output_loss_db"]


def test_a_heater_table_has_no_couplers_crosstalk_or_losses_even_after_a_refresh():
    table = heater_table()
    for made in (table, refreshed(table, 1, 0.1, readings=9)):
        facts = describe(made)
        for name in ("couplers", "crosstalk", "loss per cell", "port losses"):
            assert facts[name] == NOT_MEASURED
        assert facts["resistance"] == "1006 +- 3.2 ohm, over 11 of 12"
        assert tables_of(made)["heaters"].rows[0][1:5] == ["stays off", *[NOT_MEASURED] * 3]


def test_photons_compare_a_processors_outputs_only_within_a_merged_bucket():
    seen = Sight(inputs=[0, 1], outputs=[[0], [1, 2, 3]])
    model = ProcessorModel.perfect(4).changed(seen=seen, output_loss_db=[0, 0.5, 0.2, 0.3])
    made = by_photons().model_copy(update={"model": model})
    rows = tables_of(made)["ports"].rows
    assert [row[1] for row in rows] == [NOT_MEASURED] * 4
    assert [row[2] for row in rows] == [NOT_MEASURED, "0.30", "0.00", "0.10"]


def test_detectors_that_were_not_measured_are_said_to_be_so():
    made = by_photons()
    assert "detectors" not in describe(made)
    kept = later(made, 0, instruments={"chip": "a chip"})
    assert "an earlier calibration's" in describe(kept)["detectors"]
    undarkened = later(made, 0, detector=made.detector.model_copy(update={"dark_counts": None}))
    assert {row[2] for row in tables_of(undarkened)["detectors"].rows} == {NOT_MEASURED}
    assert "darks" not in describe(undarkened)["channel 1"]


def test_offsets_are_counted_from_the_last_full_calibration_and_kept_values_are_left_out():
    first = later(by_laser(), 0, kind="measured", detector=by_photons().detector)
    ohm = first.model.resistance_ohm.copy()
    ohm[3] *= 0.9
    second = later(refreshed(first, 3, 0.3), 0, {"resistance_ohm": ohm}, method="fit")
    store(
        first,
        refreshed(first, 1, 0.1),
        failed(later(refreshed(first, 2, 0.2), 0, method="fit")),
        second,
        refreshed(second, 1, -0.05),
        later(second, 2, method="refit", validation=None),
    )
    found = entries_of(first.chip)
    assert [each.since for each in found] == [None, 1, 1, 1, 4, None]
    assert [each.moved_rad for each in found[1:5]] == pytest.approx([0.1, 0.2, 0.3, 0.05])
    assert [each.mean_ohm is not None for each in found] == [True, False, False, True, False, False]
    assert found[3].mean_ohm == pytest.approx(ohm.mean())
    assert found[3].ohm_change_percent == pytest.approx(-10)
    assert [len(each.efficiencies) for each in found] == [6, 0, 0, 0, 0, 0]
    for start in range(1, 6):
        assert entries_of(first.chip, slice(start, 6)) == found[start:]


def test_a_change_of_the_input_phases_alone_is_no_drift_for_photons():
    made = by_photons()
    shift = made.model.layout.gauge.by_input @ np.array([0, 0.5, 0, 0, 0, 0])
    assert np.abs(shift[made.model.live]).max() > 0.4
    moved = later(made, 1, {"offset_rad": made.model.offset_rad + shift}, method="drift")
    other_inputs = later(made, 2, {"sight": Sight(inputs=[2, 3], outputs=[[0], [1]])})
    store(made, moved, other_inputs)
    assert [each.moved_rad for each in entries_of(made.chip)] == [None, pytest.approx(0), None]


@pytest.mark.parametrize("damage", ["'{broken'", "json_set(content, '$.model.offset_rad', 3)"])
def test_a_damaged_calibration_leaves_the_rest_of_the_history(damage):
    made = by_laser()
    store(made, refreshed(made, 1, 0.1), refreshed(made, 2, 0.2))
    sql("labctl.db", f"UPDATE calibrations SET content = {damage} WHERE id = 2")
    assert [each.moved_rad for each in entries_of(made.chip)] == [None, None, pytest.approx(0.2)]


def test_an_import_takes_its_place_by_its_date_and_names_are_matched_exactly():
    made = by_laser()
    store(made, later(made, -5))
    assert [each.summary.calibration for each in entries_of(made.chip)] == [2, 1]
    assert labctl.load_calibration(made.uuid.upper()).uuid == made.uuid
    for name in ("01", "1.0", "9" * 30, "\udcff", "%"):
        with pytest.raises(InputError, match="has no calibration"):
            labctl.load_calibration(name)


@pytest.mark.parametrize("release", ["364c891", "d7a20a2"])
def test_the_calibrations_of_each_release_have_a_verdict_tables_and_a_history(release):
    shutil.move(unpack("database.db", release=release), "labctl.db")
    for summary in labctl.calibrations():
        made, is_table = labctl.load_calibration(summary.calibration), summary.method == "table"
        assert calibration_line(made).startswith("not validated;" if is_table else "passed;")
        assert (NOT_MEASURED in json.dumps(tables_of(made)["couplers"])) == is_table
        (entry,) = entries_of(summary.chip)
        assert (entry.mean_ohm is None) == is_table
