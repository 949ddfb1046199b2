"""Whether two versions of labctl store the same, for seeded calibrations, plans and runs.

    uv run python benchmarks/same_results.py record before.json     # in one checkout
    uv run python benchmarks/same_results.py record after.json      # in the other
    uv run python benchmarks/same_results.py compare before.json after.json

It uses only the command line and the database's tables, so a copy works in an older checkout.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import io
import json
import re
import shlex
import shutil
import sqlite3
import sys
import tempfile
from collections import Counter
from contextlib import chdir, closing, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from labctl.cli import main

EXAMPLES = Path(__file__).parents[1] / "examples"
TOLERANCE = 1e-9
TABLES = ("runs", "setups", "measurements", "analyses", "calibrations", "sweeps", "readings")
# Values that differ between any two runs of one version.
VARYING = re.compile(r"uuid|versions|checksum|(^|_)at$|age_s|fit_s|^created")
VARYING_TEXT = re.compile(r"\d{4}-\d\d-\d\d|\d\d:\d\d[\d:.]*|\b[0-9a-f]{32}\b")

RANDOM = "state.random = 1\n"
PREPARED = (
    "preparation = { fock = [1, 1, 0], unitary = [[0.6, 0.8, 0], [0, 0, 1], [0.8, -0.6, 0]] }\n"
)
NOON = 'state.amplitudes = { "2,0,0" = 1, "0,0,2" = 1 }\n'
SPLITTER = "[[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]"
THREE = "modes = 3\nphotons = 2\n"
SHOTS = THREE + "shots = 5000\n"
FILES = {
    **{
        f"{schedule}.toml": f'{SHOTS}{RANDOM}schedule = "{schedule}"'
        for schedule in ("standard", "compact", "optimal", "full", "direct")
    },
    "mixed.toml": f"{SHOTS}passes = 2\nshuffle = true\nstate = {{ random = 2, white = 0.3 }}",
    "five.toml": f'modes = 5\nphotons = 2\nshots = 2000\n{RANDOM}schedule = "compact"',
    "four.toml": f'modes = 4\nphotons = 3\nexposure_s = 0.01\n{RANDOM}schedule = "optimal"',
    "precise.toml": f'{THREE}precision = 0.02\n{PREPARED}schedule = "compact"',
    "prepared.toml": SHOTS + PREPARED,
    "prepared-optimal.toml": f'{SHOTS}{PREPARED}schedule = "optimal"',
    "noon.toml": SHOTS + NOON,
    "noon-certify.toml": f'{SHOTS}{NOON}schedule = "certify"\nparties = [[0], [1, 2]]',
    "as-is.toml": f"{SHOTS}{NOON}undo_input_losses = false",
    "circuits.toml": (
        f'{SHOTS}state.fock = [1, 1, 0]\nschedule = "unitaries"\nunitaries = [{SPLITTER}]'
    ),
}


def planned_and_run(bench, *experiments):
    for name in experiments:
        yield f"plan {name}.toml --bench {bench}"
        yield f"run {name}.toml --bench {bench} --seed 3"


# Each list has a database of its own. STOP leaves the last run as if it had been interrupted.
SESSIONS = {
    "ideal": [
        *planned_and_run("sim:ideal", "compact", "optimal", "full", "direct", "five", "four"),
        *planned_and_run(
            "sim:ideal", "precise", "bell-pair", "expectation", "fidelity", "circuits"
        ),
        *planned_and_run("imperfect-source.toml", "indistinguishability"),
        *planned_and_run("sim:noisy", "mixed", "standard"),
        *(
            f"analyze last --seed 1 --estimator {name}"
            for name in ("linear", "parity-mle", "fock-mle --rank auto", "visible-mle")
        ),
        "plan standard.toml --precision 0.01",
        "STOP",
        "resume last",
        "export last counts.csv",
        "import counts.csv --modes 3 --photons 2",
        "analyze last --seed 1",
    ],
    "outside": [
        "calibrate --bench sim:outside --seed 1",
        *planned_and_run("sim:outside", "noon", "as-is", "optimal", "full", "noon-certify"),
        *planned_and_run("sim:outside", "expectation", "compact"),
        "analyze last --seed 1 --estimator counts-mle",
        "STOP",
        "resume last",
    ],
    "realistic": [
        "calibrate --bench sim:realistic:2 --seed 1",
        "calibrate --bench sim:realistic:2 --drift --seed 2",
        *planned_and_run("sim:realistic:2", "standard"),
    ],
    "lab": [
        "calibrate --bench sim:lab --light photons --seed 1",
        *planned_and_run("sim:lab", "prepared-optimal", "precise", "circuits", "prepared"),
        "analyze last --seed 1 --buckets-only",
    ],
    "buckets": [
        "calibrate --bench sim:lab-buckets:1 --seed 1",
        *planned_and_run("sim:lab-buckets:1", "prepared"),
    ],
    "queue": [
        "calibrate --bench sim:lab-drifting --seed 1",
        "queue prepared.toml precise.toml --bench sim:lab-drifting --seed 1",
    ],
}


def output_of(command):
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(io.StringIO()) as errors:
        status = main(shlex.split(command))
    if status:
        sys.exit(f"labctl {command}: {errors.getvalue()}")
    return printed.getvalue()


def cut_last_run_short():
    with closing(sqlite3.connect("labctl.db")) as db, db:
        (last,) = db.execute("SELECT max(id) FROM runs").fetchone()
        db.execute("DELETE FROM measurements WHERE run_id = ? AND configuration >= 5", [last])
        db.execute("UPDATE runs SET status = 'interrupted', completed = 5 WHERE id = ?", [last])


def decoded(value):
    """A cell of a table as JSON values. A blob is an NPZ file, or an array of doubles."""
    if isinstance(value, bytes) and value.startswith(b"PK\x03\x04"):
        arrays = np.load(io.BytesIO(value)).items()
        return {
            k: (np.stack([a.real, a.imag]) if a.dtype == complex else a).tolist() for k, a in arrays
        }
    if isinstance(value, bytes):
        return np.frombuffer(value).tolist()
    return json.loads(value) if isinstance(value, str) and value[:1] in ("[", "{") else value


def session(commands):
    """What the commands print, and what they leave in the database, in an empty folder."""
    shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
    for name, text in FILES.items():
        Path(name).write_text(text, encoding="utf-8")
    os.environ["LABCTL_STATE_DIR"] = str(Path("state").resolve())
    found = {"plans": {}, "text": {}}
    for number, command in enumerate(commands):
        print(" ", command)
        if command == "STOP":
            cut_last_run_short()
            continue
        if command.startswith("plan"):
            found["plans"][command] = json.loads(output_of(f"{command} --json"))
        found["text"][f"{number} {command}"] = output_of(command).splitlines()
    with closing(sqlite3.connect("labctl.db")) as db:
        db.row_factory = sqlite3.Row
        for table in TABLES:
            rows = db.execute(f"SELECT * FROM {table} ORDER BY rowid")
            found[table] = [{k: decoded(v) for k, v in dict(row).items()} for row in rows]
    return found


def record(out):
    found = {}
    for name, commands in SESSIONS.items():
        print(name)
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            found[name] = json.loads(json.dumps(session(commands)).replace(folder, "."))
    Path(out).write_text(json.dumps(found), encoding="utf-8")


def leaves(value, place=()):
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            if not VARYING.search(str(key)):
                yield from leaves(part, (*place, key))
    else:
        yield place, VARYING_TEXT.sub("", value) if isinstance(value, str) else value


def compare(first, second):
    """Print what differs, by more than TOLERANCE relative to max(1, |value|) if it is a number."""
    recorded = [json.loads(Path(path).read_text(encoding="utf-8")) for path in (first, second)]
    before, after = (dict(leaves(each)) for each in recorded)
    different, largest = sorted(before.keys() ^ after.keys(), key=str), 0.0
    for place in (place for place in before if place in after):
        old, new = before[place], after[place]
        if isinstance(old, float) and isinstance(new, float):
            gap = 0.0 if repr(old) == repr(new) else abs(new - old) / max(1, abs(old))
            largest = max(largest, gap)
            is_same = gap <= TOLERANCE
        else:
            is_same = old == new
        if not is_same:
            different.append(place)
    for place in different[:30]:
        print(*place, before.get(place), after.get(place), sep=" | ")
    rows = Counter()
    for found in recorded[0].values():
        rows.update({table: len(found[table]) for table in ("plans", *TABLES)})
    print(", ".join(f"{count} {table}" for table, count in rows.items()))
    print(f"{len(different)} of {len(before):,} values differ; the largest gap is {largest:.1e}")
    sys.exit(bool(different))


if __name__ == "__main__":
    {"record": record, "compare": compare}[sys.argv[1]](*sys.argv[2:])
