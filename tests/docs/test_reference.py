"""The generated reference is up to date and complete."""

import re
from importlib.metadata import distribution

import pytest
from pydantic import Field

import calibration
import drivers
import labctl
from docs.generate import file_pages
from docs.generate.markdown import inline
from docs.generate.pages import all_pages
from docs.generate.project import REFERENCE
from labctl.bench.bench import BenchFile

DRIVERS = distribution("labctl").entry_points.select(group="labctl.drivers")


@pytest.fixture(scope="module")
def pages():
    return {page.name: page for page in all_pages()}


def sections(page):
    """The text under each heading."""
    _, *parts = re.split(r"^#+ (.+)$", page.text(), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def listed_names(text):
    """The names in the first column of the tables."""
    cells = re.findall(r"^\| (.*?) \|", text, re.M)
    return {name for cell in cells for name in re.findall(r"`(.*?)`", cell)}


def schema_keys(model):
    """Every key at any depth, by pydantic's own account."""
    schema = model.model_json_schema()
    tables = [schema, *schema.get("$defs", {}).values()]
    return {key for table in tables for key in table.get("properties", {})}


def test_the_committed_pages_are_what_the_code_gives(pages):
    stale = [
        page.file_name
        for page in pages.values()
        if (REFERENCE / page.file_name).read_text(encoding="utf-8") != page.text()
    ]
    assert stale == [], "run `python -m docs.generate`, and commit docs/reference"


def test_every_key_flag_and_public_name_has_a_description(pages):
    missing = sorted({place for page in pages.values() for place in page.missing})
    assert missing == [], "describe these in their docstrings: `python -m docs.generate --missing`"


def test_every_command_has_the_flags_that_its_help_shows(pages, cli):
    found = sections(pages["commands"])
    common = listed_names(found["Common options"])
    assert common == {"--db", "--json", "--debug"}
    names = re.findall(r"^  ([a-z]+) ", cli("--help").out, re.M)
    assert {"run", "calibration", "sim"} <= set(names)
    while names:
        name = names.pop()
        shown = cli(*name.split(), "--help").out
        flags = {each for each in listed_names(found[f"`labctl {name}`"]) if each.startswith("--")}
        # A panel's first column starts just inside its frame, or after the mark for "required".
        column = re.findall(r"^[│|] (?:[* ]  )?([a-z-]+)[ ,]", shown, re.M)
        if "COMMAND" in shown.partition("\n")[0]:
            subcommands = [each for each in column if not each.startswith("-")]
            assert subcommands
            names += [f"{name} {each}" for each in subcommands]
        else:
            assert {each for each in column if each.startswith("--")} == flags | common, name


@pytest.mark.parametrize(
    ("name", "model"), [("experiment-file", labctl.Experiment), ("bench-file", BenchFile)]
)
def test_every_key_of_a_file_is_listed(pages, name, model):
    assert listed_names(pages[name].text()) == schema_keys(model)


def test_every_driver_leads_to_all_its_keys(pages):
    by_anchor = {
        (name, re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")): text
        for name in ("instrument-keys", "simulator-keys")
        for title, text in sections(pages[name]).items()
    }
    assert len(DRIVERS) > 20
    for driver in DRIVERS:
        page = "simulator-keys" if driver.name.startswith("sim-") else "instrument-keys"
        reached = [(page, driver.name)]
        for place in reached:
            links = re.findall(r"\]\((?:([\w-]+)\.md)?#(.*?)\)", by_anchor[place])
            reached += {(file or place[0], anchor) for file, anchor in links} - set(reached)
        listed = listed_names("".join(by_anchor[place] for place in reached))
        assert listed == schema_keys(driver.load().config_model), driver.name


def test_a_new_driver_is_listed_and_its_undescribed_key_is_reported(monkeypatch):
    class LampConfig(drivers.VisaConfig):
        """A meter with a lamp.

        Attributes:
            warm_s: The wait until |light| is steady.
        """

        warm_s: float = Field(default=2.5, gt=0, le=60)
        colour: str

    class Lamp(drivers.PowerMeter):
        config_model = LampConfig

    registered = file_pages.entry_points("labctl.drivers")
    monkeypatch.setattr(file_pages, "entry_points", lambda _: registered | {"lamp": Lamp})
    page = file_pages.file_pages(file_pages.FileCatalogue())[2]
    lines = sections(page)["`lamp`"].splitlines()
    meaning = r"The wait until \|light\| is steady."
    assert f"| `warm_s` | number above 0 and at most 60 | `2.5` | {meaning} |" in lines
    assert "| `colour` | text | required |  |" in lines
    assert "More keys are listed under [VISA keys](#visa-keys)." in lines
    assert [place for place in page.missing if place.endswith("LampConfig.colour")]


def test_every_key_of_a_result_is_listed(pages):
    def keys_in(value):
        if isinstance(value, list):
            return set().union(*map(keys_in, value))
        if not isinstance(value, dict):
            return set()
        # The keys inside these are the user's own, or name the causes of error.
        inner = [each for key, each in value.items() if key not in ("target", "error_budget")]
        return set(value) | keys_in(inner)

    experiment = labctl.Experiment(modes=3, photons=2, shots=64, state={"random": 1})
    printed = keys_in(labctl.run(experiment, seed=1, db="reference.db").to_json())
    assert {"rho_hw", "chi2", "run_events"} <= printed <= listed_names(pages["json"].text())


def test_every_public_name_has_a_section(pages):
    titles = {title.removeprefix("class ") for title in sections(pages["python"])}
    packages = (labctl, calibration, drivers)
    assert {f"`{each.__name__}.{name}`" for each in packages for name in each.__all__} <= titles


def test_no_page_has_a_line_to_run_or_a_path_of_this_machine(pages):
    for page in pages.values():
        assert not re.search(r"^(labctl |```(sh|python))", page.text(), re.M), page.name
        assert str(REFERENCE.parent) not in page.text() and " at 0x" not in page.text()


def test_a_docstring_is_not_taken_for_markup():
    text = "labctl reads <L> from $DB, `a<b*c` and\n    r[0](x) with --dark-counts."
    wanted = r"`labctl` reads \<L> from \$DB, `a<b*c` and r[0]\(x) with `--dark-counts`."
    assert inline(text) == wanted
