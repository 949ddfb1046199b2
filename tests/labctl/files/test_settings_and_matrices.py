from pathlib import Path

import numpy as np
import pytest

from labctl.files.settings import Document, load_experiment
from labctl.formats.matrices.reader import read_matrix
from labctl.physics.hw import fourier
from tests.support.builders import experiment_file, haar, write


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_experiment_file_may_be_in_any_usual_encoding(encoding):
    text = "# 21 °C\r\nmodes\xa0= 3\r\nphotons = 2\r\nschedule = 'Standard'\r\n"
    Path("e.toml").write_bytes(text.encode(encoding))
    assert load_experiment("e.toml").modes == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_name_whose_code_page_had_to_be_guessed_is_pointed_out(encoding, caplog):
    Path("b.toml").write_bytes('name = "puce été"'.encode(encoding))
    assert Document.read(Path("b.toml")).tables == {"name": "puce été"}
    assert ("read as cp1252" in caplog.text) == (encoding == "cp1252")


def test_a_state_is_normalised_and_a_mixture_weighted():
    parts = '{weight = 3, amplitudes = {"2,0,0" = 5, "0,2,0" = [0, 5]}}, {fock = [0, 0, 2]}'
    rho = load_experiment(experiment_file(state=f"mixture = [{parts}]")).target().density_matrix()
    assert np.allclose(np.diag(rho), [3 / 8, 0, 0, 3 / 8, 0, 1 / 4])
    assert np.isclose(rho[3, 0], 3j / 8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"top": "shot = 5"}, "e.toml, line 3: shot: unknown key; did you mean shots?"),
        ({"top": "shots = 0"}, "line 3: shots"),
        ({"top": "shots = true"}, "line 3: shots"),
        ({"top": "shots = "}, "line 3"),
        ({"top": ""}, "shots or exposure_s"),
        ({"top": "shots = 1\nexposure_s = 1"}, "only one of"),
        ({"modes": 4}, "prime"),
        ({"modes": 23, "photons": 9}, "Fock dimension"),
        ({"state": "fock = [1, 0, 0]"}, "has 1 photons"),
        ({"state": "fock = [1, 1]"}, "3 photon numbers"),
        ({"state": 'amplitudes = {"2,0,0" = [0, 0]}'}, "all zero"),
        ({"state": 'amplitudes = {"2,0,0" = [nan, 0]}'}, "finite"),
        ({"state": "random = 1\nfock = [2, 0, 0]"}, "exactly one"),
    ],
)
def test_a_bad_experiment_is_explained_before_anything_is_stored(cli, change, cause):
    done = cli("run", experiment_file(**change))
    assert (done.status, done.out) == (2, "")
    assert cause in done.err
    assert not Path("labctl.db").exists()


def rows(u, separator, entry="{0.real!r}{0.imag:+}j"):
    return "\n".join(separator.join(entry.format(z) for z in row) for row in u.tolist())


@pytest.mark.parametrize(
    "save",
    [
        lambda u: np.savetxt("u.txt", u),
        lambda u: write("u.txt", "my matrix, 2026\na,b,c\n" + rows(u, ",")),
        lambda u: write("u.txt", rows(u, ";").replace(".", ",")),
        lambda u: write("u.txt", rows(u, "   ").replace("j", "i").replace("+", " + ")),
        lambda u: write("u.txt", np.array2string(u, precision=15, max_line_width=999)),
    ],
)
@pytest.mark.parametrize("u", [haar(3, 0), fourier(3), np.diag([1, 1j, -0.6 + 0.8j])])
def test_matrices_are_read_as_people_write_them(save, u):
    save(u)
    assert np.allclose(read_matrix(Path("u.txt")), u)


def test_a_bad_entry_is_placed(cli):
    assert "u.txt, line 2, column 2" in cli("decompose", write("u.txt", "1 0\n0 x")).err
