"""A folder in which a lab keeps its own calibration.py and drivers/."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support.builders import spawn, wait_for, write
from tests.support.own_bench import install, own_bench
from tests.support.own_drivers import volts
from tests.support.stopping import guardians, holder

EXECUTED = "open('executed', 'w').close()\n"


@pytest.fixture(params=["calibration.py", "drivers/__init__.py"])
def namesake(request):
    Path(request.param).parent.mkdir(exist_ok=True)
    yield write(request.param, EXECUTED).resolve()
    assert not Path("executed").exists()


@pytest.mark.parametrize("line", ["import labctl", "from labctl.experiment import Experiment"])
def test_a_script_gets_one_message_and_the_labs_file_is_not_run(namesake, line):
    done = subprocess.run([sys.executable, write("s.py", line)], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.count("Error: ") == 1
    assert f"{namesake.name} has the name of labctl's own package" in done.stderr


def test_a_folder_of_data_with_such_a_name_does_no_harm():
    Path("calibration").mkdir()
    script = write("s.py", "import labctl; labctl.Experiment(modes=3, photons=2)")
    assert subprocess.run([sys.executable, script], capture_output=True).returncode == 0


@pytest.mark.slow
def test_the_command_works_there_even_with_the_folder_on_the_path(namesake):
    with spawn("demo") as process:
        out, err = process.communicate()
    assert "rho_HW" in out, err
    if command := shutil.which("labctl", path=sysconfig.get_path("scripts")):
        environment = os.environ | {"PYTHONPATH": "."}
        done = subprocess.run([command, "show", "1"], env=environment, capture_output=True)
        assert done.returncode == 0


def test_the_guardian_works_there(monkeypatch):
    install(monkeypatch)
    own_bench()
    write("calibration.py", EXECUTED)
    script = (
        "import sys, time; sys.path.remove(''); import labctl;"
        "bench = labctl.connect('bench.toml', photons=1); bench.close(); sys.path.insert(0, '');"
        "labctl.connect('bench.toml', photons=1).apply([[0.6, 0.8], [-0.8, 0.6]]);"
        "open('holding', 'w').close(); time.sleep(600)"
    )
    with holder("-c", script):
        wait_for(Path("holding").exists)
        assert volts().any()
    wait_for(lambda: not guardians())
    assert not volts().any()
    assert not Path("executed").exists()
