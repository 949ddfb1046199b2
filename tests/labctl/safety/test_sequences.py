"""The short version of benchmarks/sequences.py."""

import pytest

from tests.support.builders import posix_only
from tests.support.sequences import run_sequences


@posix_only
@pytest.mark.slow
def test_random_commands_and_mishaps_keep_the_invariants(browser):
    tally = run_sequences(browser, sequences=3, steps=6, first_seed=0)
    assert tally["sequences"] == 3 and tally["looks: driven"] and tally["looks: safe"]
