"""Matrices as other programs save them. Octave and Calc wrote those named after them in saved/."""

import gzip
import io
import json
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import labctl
from labctl import InputError
from labctl.files.settings import load_experiment
from labctl.formats.matrices.reader import read_matrix
from labctl.physics.hw import fourier
from tests.support.builders import damaged, haar, pairs, write, write_workbook

SAVED = Path(__file__).parent / "saved"
SPLITTER = np.array([[0.6, 0.8j], [0.8j, 0.6]])
TURN = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])
OCTAVES = np.diag([1, np.exp(0.3j), 1j]) @ np.fft.fft(np.eye(3)) / np.sqrt(3) @ TURN


@pytest.mark.parametrize("path", sorted(SAVED.iterdir()), ids=lambda path: path.name)
def test_files_that_other_programs_wrote(path):
    wanted = OCTAVES if path.name.startswith("octave") else SPLITTER
    if path.name == "u.mat":
        (wanted,) = (v for name, v in scipy.io.loadmat(path).items() if not name.startswith("__"))
    assert np.allclose(read_matrix(path), wanted, rtol=0, atol=1e-14)


def rows(u, separator, entry="{0.real!r}{0.imag:+}j", between="\n"):
    return between.join(separator.join(entry.format(z) for z in row) for row in u.tolist())


def reals(values, separator=","):
    return rows(values, separator, "{!r}")


def mathematica(u, entry):
    listed = "{{" + rows(u, ", ", entry, "},\n {") + "}}"
    return "(* Created with the Wolfram Language *)\n" + listed.replace("e-", "*^-")


def in_pairs(u):
    return np.ascontiguousarray(u).view(float)


def labelled(u, names=("re_{}", "im_{}")):
    return pd.DataFrame(in_pairs(u), columns=[n.format(i) for i in range(len(u)) for n in names])


def printed(show, u):
    with np.printoptions(precision=15, threshold=sys.maxsize):
        return show(u)


def two_titled_blocks(u):
    return [["Real part"], *u.real.tolist(), [], ["Imaginary part"], *u.imag.tolist()]


def matlab_73(u):
    with h5py.File("u.mat", "w", userblock_size=512) as file:
        values = np.empty(u.shape, dtype=[("real", float), ("imag", float)])
        values["real"], values["imag"] = u.real.T, u.imag.T
        file.create_dataset("U", data=values, compression="gzip")
    with Path("u.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "savetxt": lambda u: np.savetxt("u.txt", u, header="my chip, 2026"),
    "savetxt, commas": lambda u: np.savetxt("u.csv", u, delimiter=","),
    "savetxt, gzip": lambda u: np.savetxt("u.txt.gz", u),
    "print": lambda u: write("u.txt", printed(str, u)),
    "repr": lambda u: write("u.txt", "U = " + printed(repr, u)),
    "list": lambda u: write("u.txt", str(u.tolist())),
    "json pairs": lambda u: write("u.json", json.dumps(pairs(u), indent=len(u) % 2 or None)),
    "json parts": lambda u: write(
        "u.json",
        json.dumps({"imag": u.imag.tolist(), "real": u.real.tolist()}, indent=len(u) % 2 or None),
    ),
    "npy": lambda u: np.save("u.npy", np.asfortranarray(u)),
    "npz": lambda u: np.savez_compressed("u.npz", U=u, wavelength=1550, ports=[1, 2]),
    "npz parts": lambda u: np.savez("u.npz", imag=u.imag, real=u.real),
    "pandas": lambda u: pd.DataFrame(u).to_csv("u.csv"),
    "pandas, no index": lambda u: pd.DataFrame(u).to_csv("u.csv", index=False),
    "pandas, no header": lambda u: pd.DataFrame(u).to_csv("u.csv", header=False),
    "pandas, named": lambda u: pd.DataFrame(u).add_prefix("in ").rename_axis("out").to_csv("u.csv"),
    "pandas, tabs": lambda u: pd.DataFrame(u).to_csv("u.tsv", sep="\t"),
    "pandas, excel": lambda u: pd.DataFrame(u).to_excel("u.xlsx"),
    "pandas, parts": lambda u: labelled(u).to_csv("u.csv"),
    "pandas, parts, german": lambda u: labelled(u).to_csv("u.csv", sep=";", decimal=","),
    "pandas, parts, quoted": lambda u: labelled(u).to_csv("u.csv", decimal=","),
    "pandas, parts, excel": lambda u: labelled(u, ("Re(U{})", "Im(U{})")).to_excel("u.xlsx"),
    "imaginary first": lambda u: labelled(u).iloc[:, np.arange(2 * len(u)) ^ 1].to_csv("u.csv"),
    "writematrix": lambda u: write("u.csv", rows(u, ",", "{0.real:.15g}{0.imag:+.15g}i")),
    "disp": lambda u: write("u.txt", "U =\n\n" + rows(u, "   ").replace("+", " + ")),
    "mat2str": lambda u: write("u.m", f"% chip 7\nU = [{rows(u, ' ', between=';')}];"),
    "julia": lambda u: write("u.txt", rows(u, "\t", "{0.real!r} + {0.imag!r}im")),
    "mat": lambda u: scipy.io.savemat("u.mat", {"U": u, "n": 3, "who": "me", "c": {"a": 1}}),
    "mat, packed": lambda u: scipy.io.savemat(
        "u.mat", {"realU": u.real, "imagU": u.imag}, do_compression=True
    ),
    "mat 7.3": matlab_73,
    "mathematica": lambda u: write("u.m", mathematica(u, "{0.real!r} + {0.imag!r}*I")),
    "mathematica, copied": lambda u: write("u.m", mathematica(u, "{0.real:.17f}` + {0.imag!r} I")),
    "mathematica, full": lambda u: write("u.m", mathematica(u, "Complex[{0.real!r}, {0.imag!r}]")),
    "mathematica, csv": lambda u: write("u.csv", rows(u, ",", '"{0.real!r} + {0.imag!r}*I"')),
    "c++": lambda u: write("u.txt", rows(u, " ", "({0.real!r},{0.imag!r})")),
    "spreadsheet": lambda u: write("u.csv", "Chip;;\n" + rows(u, ";").replace(".", ",")),
    "spaces and decimal commas": lambda u: write("u.txt", rows(u, " ").replace(".", ",")),
    "titled blocks": lambda u: write("u.txt", f"real\n{reals(u.real)}\n\nimag\n{reals(u.imag)}"),
    "commented blocks": lambda u: write("u.txt", f"# Im\n{reals(u.imag)}\n# Re\n{reals(u.real)}"),
    "workbook blocks": lambda u: write_workbook("u.xlsx", U=two_titled_blocks(u)),
    "workbook sheets": lambda u: write_workbook("u.xlsx", Im=u.imag.tolist(), Re=u.real.tolist()),
    "workbook, indented": lambda u: write_workbook(
        "u.xlsx",
        Notes=[["measured on Tuesday"]],
        U=[[], [None, None, "Re", *[None] * (len(u) - 1), "Im"]]
        + [[None, f"out {i}", *row.real, *row.imag] for i, row in enumerate(u)],
    ),
}
UNLABELLED = {
    "pairs": lambda u: np.savetxt("u.txt", in_pairs(u)),
    "pairs, titled": lambda u: np.savetxt("u.txt", in_pairs(u), header="Real and imaginary parts"),
    "side by side": lambda u: np.savetxt("u.txt", np.hstack([u.real, u.imag]), fmt="%.17g"),
    "stacked": lambda u: np.savetxt("u.txt", np.vstack([u.real, u.imag]), fmt="%.17g"),
    "pandas": lambda u: pd.DataFrame(in_pairs(u)).to_csv("u.csv"),
    "npy pairs": lambda u: np.save("u.npy", pairs(u)),
    "npy stack": lambda u: np.save("u.npy", [u.real, u.imag]),
}


@st.composite
def unitaries(draw):
    size, seed = draw(st.integers(2, 6)), draw(st.integers(0, 10**6))
    rng = np.random.default_rng(seed)
    permutation = np.eye(size, dtype=complex)[rng.permutation(size)]
    phases = rng.choice([1, -1, 1j, -1j], size)
    kinds = [haar(size, seed), fourier(size), permutation, permutation * phases + 0]
    return draw(st.sampled_from(kinds))


def saved(save, u):
    for old in Path().glob("u.*"):
        old.unlink()
    save(u)
    return next(Path().glob("u.*"))


@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=25)
@given(u=unitaries())
def test_a_matrix_comes_back_as_it_was_saved(writer, u):
    found = read_matrix(saved(WRITERS[writer], u))
    assert found.shape == u.shape
    assert np.allclose(found, u, rtol=0, atol=1e-13)


@pytest.mark.parametrize("writer", UNLABELLED)
@settings(max_examples=60)
@given(u=unitaries())
def test_parts_without_labels_are_read_rightly_or_called_ambiguous(writer, u):
    try:
        assert np.array_equal(read_matrix(saved(UNLABELLED[writer], u)), u)
    except InputError as error:
        assert "it could be" in str(error)
        assert len(np.unique(np.abs(u).round(9))) <= 2


@pytest.mark.parametrize(
    "text",
    [
        "{{1/Sqrt[2], I/Sqrt[2]}, {I/Sqrt[2], 1/Sqrt[2]}}",
        "{{2^(-1/2), E^((I/2)*Pi)/Sqrt[2]},\n {(-1)^(1/2) Cos[Pi/4], Sqrt[1/2]}}",
        '"1/Sqrt[2]","I/Sqrt[2]"\n"I/Sqrt[2]","1/Sqrt[2]"',
    ],
)
def test_exact_entries_of_mathematica_are_worked_out(text):
    assert np.allclose(read_matrix(write("u.m", text)), np.array([[1, 1j], [1j, 1]]) / np.sqrt(2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1 0 0\n0 0 1 0", "it could be pairs of columns, re and im, or a real block"),
        ("1 1 1 1\n1 1 1 1", "no unitary matrix comes from"),
        ("1 0 0\n0 1 0", "the numbers are 2 by 3"),
        ("abs0,phase0,abs1,phase1\n1,0,0,0\n0,0,1,0", "magnitudes and phases"),
        ("row,col,re,im\n0,0,1,0\n0,1,0,0\n1,0,0,0\n1,1,1,0", "not every column is a real or"),
        (",1,0\n0,0,1\n1,1,0", "line 1, column 1: no value"),
        ("1,0\n0", "line 2: 1 entries"),
    ],
)
def test_a_layout_in_doubt_gets_the_accepted_ones(cli, text, cause):
    done = cli("decompose", write("u.txt", text))
    assert done.status == 2
    assert cause in done.err
    assert "These layouts are read" in done.err


@pytest.mark.parametrize("cell", ["x", "(1)", "1 0", "2026-01-05", "#DIV/0!", "I.__class__", "1_0"])
def test_an_entry_that_is_no_number_is_placed(cell):
    with pytest.raises(InputError, match="line 2, column 2"):
        read_matrix(write("u.csv", f"1;0\n0;{cell}"))


def test_labels_out_of_order_are_never_passed_over(caplog):
    table = labelled(OCTAVES)
    table[table.columns[::-1]].to_csv("u.csv")
    with pytest.raises(InputError, match="im_2, re_2, im_1, re_1, im_0, re_0 are not in order"):
        read_matrix(Path("u.csv"))
    pd.DataFrame(OCTAVES).add_prefix("in").iloc[:, ::-1].assign(note="ok").to_csv("v.csv")
    assert np.allclose(read_matrix(Path("v.csv")), OCTAVES[:, ::-1])
    assert "in2, in1, in0 are not in order" in caplog.text


def test_several_matrices_and_sparse_ones_are_named():
    scipy.io.savemat("u.mat", {"U": scipy.sparse.csc_matrix(TURN)})
    with pytest.raises(InputError, match="sparse; save it as full"):
        read_matrix(Path("u.mat"))
    scipy.io.savemat("u.mat", {"U": SPLITTER, "V": TURN})
    with pytest.raises(InputError, match="several matrices: U, V"):
        read_matrix(Path("u.mat"))


@pytest.mark.parametrize("writer", ["npy", "npz", "mat", "mat, packed", "repr"])
@settings(max_examples=150)
@given(seed=st.integers(0, 10**6))
def test_a_damaged_file_is_read_or_refused_cleanly(writer, seed):
    with suppress(InputError):
        found = read_matrix(damaged(saved(WRITERS[writer], SPLITTER), seed))
        assert found.shape[0] == found.shape[1]


@settings(max_examples=300)
@given(st.text('01.,;+-ijI()[]{}*^/ \t\n"#e', max_size=30))
def test_any_text_is_read_or_refused_cleanly(text):
    with suppress(InputError):
        found = read_matrix(write("u.txt", text))
        assert found.shape[0] == found.shape[1]


def padded_workbook(_):
    content = io.BytesIO()
    openpyxl.Workbook().save(content)
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("xl/sharedStrings2.xml", bytes(9 * 2**20))
    Path("u.xlsx").write_bytes(content.getvalue())


@pytest.mark.parametrize(
    "save",
    [
        lambda u: np.savez_compressed("u.npz", U=u),
        lambda u: scipy.io.savemat("u.mat", {"U": u}, do_compression=True),
        lambda u: Path("u.txt.gz").write_bytes(gzip.compress(u.tobytes())),
        matlab_73,
        padded_workbook,
    ],
)
def test_the_size_limit_counts_what_a_file_unpacks_to(save):
    path = saved(save, np.eye(800, dtype=complex))
    assert path.stat().st_size < 2**20
    with pytest.raises(InputError, match="unpacked, the file is past the limit of 8 MB"):
        read_matrix(path)


@pytest.mark.parametrize("piece", ["1,", "1 ", "1\n", "[]"])
def test_text_with_too_many_cells_is_refused(piece):
    with pytest.raises(InputError, match="past the limit of 300,000 cells"):
        read_matrix(write("u.txt", piece * 300_002))


def test_an_experiments_unitary_may_name_a_file_beside_it(cli):
    Path("lab").mkdir()
    scipy.io.savemat("lab/u.mat", {"U": OCTAVES})
    top = "modes = 3\nphotons = 2\nshots = 500\n"
    path = write("lab/e.toml", f"{top}[preparation]\nfock = [1, 1, 0]\nunitary = 'u.mat'")
    assert np.allclose(load_experiment(path).preparation.matrix(), OCTAVES)
    state = {"fock": [1, 1, 0], "unitary": Path("lab/u.mat")}
    assert labctl.Experiment(modes=3, photons=2, state=state).state.unitary[0][0][0] != 0
    fidelity = cli("run", path, "--seed", 1, "--json").json["fidelity"]
    Path("lab/u.mat").unlink()
    assert labctl.analyze().fidelity == pytest.approx(fidelity)
    said = cli("run", path).err
    assert "e.toml, line 6: preparation.unitary" in said
    assert "u.mat: cannot be read" in said
