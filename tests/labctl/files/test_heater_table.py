from pathlib import Path

import numpy as np
import pytest

from calibration.mesh.layout import Layout
from calibration.mesh.named import named_layout, rectangular
from labctl import InputError
from labctl.files.heaters import read_heater_table
from tests.support.builders import write

TABLE = "channel,resistance_ohm,power_2pi_mw,offset_rad\n4,1000,50.5,1\n3,900,40,-0.25\n"


def test_a_european_table_in_another_order_is_matched_by_channel():
    text = "Chip 7, T (°C)\nOffset;Channel;Resistance (Ω);Power per 2π [mW]\n"
    Path("t.csv").write_text(text + "1;4;1.000,0;50,5\n-0,25;3;900;40", encoding="utf-16")
    model = read_heater_table(Path("t.csv"), rectangular(2), [3, 4])
    assert model.resistance_ohm.tolist() == [900, 1000]
    assert np.allclose(model.power_2pi_mw, [40, 50.5])
    assert model.offset_rad.tolist() == [-0.25, 1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("4,1000", "3,1000", "line 3: channel 3 is also on line 2"),
        ("4,1000", "5,1000", "no heater on channel 5"),
        ("4,1000,50.5,1\n", "", "no row for channel 4"),
        ("1000", "-5", "line 2, column resistance_ohm"),
        ("-0.25", "270", "degrees"),
        ("resistance_ohm", "resistance (kOhm)", "given in kOhm"),
        ("offset_rad\n", "offset_rad\n,ohm,W,rad\n", "given in W"),
    ],
)
def test_a_table_that_could_burn_a_heater_is_refused(old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_heater_table(write("t.csv", TABLE.replace(old, new)), rectangular(2), [3, 4])


def test_a_table_has_no_rows_for_static_phases_and_one_inside_the_mesh_is_warned_of(caplog):
    symmetric = named_layout("symmetric", 2)
    model = read_heater_table(write("t.csv", TABLE), symmetric, [3, 4, -3])
    assert model.held == [2] and not model.input_phases_known and not caplog.text
    bare_cell = Layout(2, ((0, 0), (2, 0)), ((0, 0), (1, 0), (2, 0)))
    read_heater_table(Path("t.csv"), bare_cell, [3, 4, -3])
    assert "taken as 0" in caplog.text and "static phase at step 1" in caplog.text
