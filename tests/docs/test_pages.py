"""Each page is followed from top to bottom in an empty folder.

A block whose first line is `# NAME` is saved as that file. In an `sh` block each `labctl` line is
run; one marked `# leave it running` gets its own process. A `python` block is executed.

Every calibration gets a seed, and so does a queue, which may calibrate. Several pages begin with
the demo, or calibrate a preset with the same command. Such a command is run once in a session, and
each page gets its result. The page "how-to/emulators" meets the emulators in real time, and any
other on a virtual clock. A block marked `py` is an example that is not executed.
"""

import re
import runpy
import shlex
import shutil
from contextlib import ExitStack, nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

import labctl
from sim_backend.studies import trials
from tests.support.builders import ROOT, running, write
from tests.support.emulated import serving
from tests.support.shared import database_after

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NAMES = {
    page: page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/") for page in PAGES
}
TEXT = {NAMES[page]: page.read_text(encoding="utf-8") for page in PAGES}
QUICK = ("how-to/scripts", "how-to/export", "how-to/layout")


def blocks(name):
    return re.findall(r"```(\w*)\n(.*?)```", TEXT[name], re.DOTALL)


def commands(block):
    return re.findall(r"^(?:uv run )?labctl (.*)", block, re.M)


RUNNABLE = [
    name
    for name in TEXT
    if any(language == "python" or commands(block) for language, block in blocks(name))
]


def seeded(arguments):
    calibrates = arguments[0] in ("calibrate", "queue") and "--bench" in arguments
    return arguments + ["--seed", "1"] * (calibrates and "--seed" not in arguments)


def calibrates_a_preset_afresh(arguments):
    flags = {word for word in arguments if word.startswith("--")}
    is_plain = arguments[0] == "calibrate" and flags <= {"--bench", "--light", "--seed"}
    return is_plain and arguments[arguments.index("--bench") + 1].startswith("sim:")


def take_calibration(database):
    if not Path("labctl.db").exists():
        shutil.copy(database, "labctl.db")
        return
    labctl.export_calibration("last", "shared.json", db=shutil.copy(database, "shared.db"))
    assert labctl.import_calibration("shared.json").active


def serve_on_virtual_time(cli, arguments, stack):
    """Give the command here, and Ctrl-C once it waits. Its bench lasts until `stack` is closed."""

    def lasting(wanted, **options):
        return nullcontext(stack.enter_context(serving(wanted, **options)))

    def ctrl_c(_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sim_backend.cli.EmulatedBench", lasting)
        patch.setattr("sim_backend.cli.time", SimpleNamespace(sleep=ctrl_c))
        outcome = cli(*arguments)
    assert outcome.status == 130 and "instruments are up" in outcome.out, outcome.err


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow])
        for name in sorted(RUNNABLE, reverse=True)
    ],
)
def test_the_commands_of_a_page_work(name, cli, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    for constant, small in (("SHOTS", (64, 1888)), ("NOISE_RAD", (0.0, 0.1))):
        monkeypatch.setattr(trials, constant, small)
    monkeypatch.setattr(trials, "SYSTEMS", dict.fromkeys(trials.SYSTEMS, 2))
    done, names = 0, {}
    with ExitStack() as stack:
        for language, block in blocks(name):
            if named := re.match(r"# (\S+\.\w+)\n", block):
                write(named[1], block)
            elif language == "python":
                exec(block, names)
                done += 1
            elif language == "sh":
                for line in commands(block):
                    arguments = seeded(shlex.split(line, comments=True))
                    if name != "how-to/emulators" and arguments[:2] == ["sim", "serve"]:
                        serve_on_virtual_time(cli, arguments, stack)
                    elif line.endswith("# leave it running"):
                        free_port = ["--port", 0] * (arguments[0] == "watch")
                        process = stack.enter_context(running(*arguments, *free_port, "--json"))
                        assert process.stdout.readline(), process.stderr.read()
                    elif calibrates_a_preset_afresh(arguments):
                        take_calibration(database_after(*arguments))
                    elif arguments == ["demo"] and not Path("labctl.db").exists():
                        shutil.copy(database_after("demo"), "labctl.db")
                    else:
                        outcome = cli(*arguments)
                        assert outcome.status == 0, f"labctl {line}: {outcome.err}"
                    done += 1
    assert done


def test_the_notebook_example_runs():
    assert runpy.run_path(str(ROOT / "examples/notebook.py"))["pure"].fidelity > 0.99


def anchors(text):
    """A heading's anchor is in lower case, without punctuation, and has hyphens for spaces."""
    headings = re.findall(r"^#+ (.+)$", text.lower(), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=NAMES.get)
def test_the_links_of_a_page_lead_somewhere(page):
    broken = []
    for link, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", TEXT[NAMES[page]]):
        target = (page.parent / link).resolve() if link else page
        if not target.exists() or (anchor and anchor not in anchors(TEXT[NAMES[target]])):
            broken.append(f"{link}#{anchor}")
    assert broken == []


def test_the_contents_list_every_page():
    assert [name for name in TEXT if f"({name}.md)" not in TEXT["index"]] == ["README", "index"]


def test_the_readme_has_five_headline_figures_at_most():
    figures = TEXT["README"].partition("## Figures")[2].partition("\n## ")[0]
    assert 1 <= figures.count("\n- ") <= 5
