"""The binary files of qutools and S-Fifteen, written here record by record from their layouts."""

import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers import ConfigError
from drivers.tags.detector import joined
from labctl import InputError
from labctl.files.recordings import binary_tags
from labctl.files.recordings.reader import RecordingRules, Recordings, open_recording
from tests.support.builders import damaged

QUTAG_HEADER = struct.pack("<I36x", 0xFA91B387)
DUMMY = 0x10


def qutag(events, header=QUTAG_HEADER):
    """With a marker or a millisecond tick after each event."""
    tags = [(ps, c) for ps, inputs in events for c in [*inputs, 100 + ps % 9]]
    return header + b"".join(struct.pack("<qH", *tag) for tag in tags)


def compressed(events):
    records = [c << 37 | ps % 2**37 for ps, inputs in events for c in inputs]
    return QUTAG_HEADER + b"".join(record.to_bytes(5, "little") for record in records)


def pattern(inputs):
    return sum(1 << (number - 1) for number in inputs)


def tdc1(events):
    """With a dummy word twice in each wrap, which has an input's bit set as recorded ones do."""
    words = [(ps // 2000, pattern(inputs)) for ps, inputs in events]
    halves = range(words[0][0] // 2**26 + 1, words[-1][0] // 2**26 + 1)
    words += [(half * 2**26, DUMMY | 1) for half in halves]
    return b"".join(struct.pack("<I", (tick % 2**27) << 5 | bits) for tick, bits in sorted(words))


def tdc2(events, legacy=False):
    """With a dummy record after each event, and the spare bits that the fast mode sets."""
    content = b""
    for ps, inputs in events:
        for bits in (0x300 | pattern(inputs), DUMMY | 2):
            record = struct.pack("<Q", (ps * 256 // 1000 % 2**54) << 10 | bits)
            content += record[4:] + record[:4] if legacy else record
    return content


# name: (writer, keys of the rules, the time in ps at which its counter wraps)
FORMATS = {
    "qutag": (qutag, {"tick_ps": 1}, 10**18),
    "qutag raw": (lambda events: qutag(events, b""), {"tick_ps": 1, "format": "qutag"}, 10**18),
    "compressed": (compressed, {"tick_ps": 1, "format": "qutag-compressed"}, 2**37),
    "tdc1": (tdc1, {"format": "tdc1"}, 2**27 * 2000),
    "tdc2": (tdc2, {"format": "tdc2"}, 2**54 * 1000 // 256),
    "legacy": (
        lambda events: tdc2(events, legacy=True),
        {"format": "tdc2-legacy"},
        2**54 * 125 // 32,
    ),
}


def random_events(seed, wrap_ps=10**12):
    """(time, inputs) of 60 events in about 0.6 s, which begin 0.1 s before the counter wraps."""
    rng = np.random.default_rng(seed)
    ticks = (wrap_ps - 10**11) // 2000 + np.cumsum(rng.integers(10**3, 10**7, 60))
    masks = rng.integers(1, 16, 60).tolist()
    inputs = [[bit + 1 for bit in range(4) if mask >> bit & 1] for mask in masks]
    return list(zip((2000 * ticks).tolist(), inputs, strict=True))


def rules_with(**keys):
    return RecordingRules(
        buckets=[{"channels": [1, 2]}, {"channels": [3, 4]}], window_ps=4000, **keys
    )


def saved(content):
    Path("a.bin").write_bytes(content)
    return Path("a.bin")


def counted(content, **keys):
    return Recordings(rules_with(**keys)).count(saved(content))


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), chunk=st.sampled_from([1, 7, 1 << 19]))
def test_every_tag_comes_back_across_wraps_and_nothing_else(name, seed, chunk):
    write, keys, wrap_ps = FORMATS[name]
    events = random_events(seed, wrap_ps)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(binary_tags, "CHUNK_RECORDS", chunk)
        (stretch,) = open_recording(saved(write(events)), rules_with(**keys)).stretches
        times, channels = joined(stretch)
    wanted = [(ps - events[0][0], number) for ps, inputs in events for number in inputs]
    assert list(zip(times.tolist(), channels.tolist(), strict=True)) == wanted


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_ends_within_a_record_is_refused(name):
    write, keys, _ = FORMATS[name]
    with pytest.raises(InputError, match=r"a\.bin: it ends in the middle of a record"):
        counted(write(random_events(0))[:-3], **keys)


@pytest.mark.parametrize("name", ["qutag raw", "tdc1", "tdc2", "legacy"])
def test_a_format_without_a_mark_is_not_guessed(name):
    with pytest.raises(InputError, match=r'does not say its format.*format = "tdc1"'):
        counted(FORMATS[name][0](random_events(0)), tick_ps=1)


@pytest.mark.parametrize("written", FORMATS)
@pytest.mark.parametrize("read", ["qutag raw", "compressed", "tdc1", "tdc2", "legacy"])
@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_format_is_refused(written, read, seed):
    content = FORMATS[written][0](random_events(seed))
    if written != read and (written, read) != ("qutag", "qutag raw"):
        with pytest.raises(InputError, match=r"a\.bin"):
            counted(content, **FORMATS[read][1])
    else:
        assert counted(content, **FORMATS[read][1]).clicks > 60


def test_the_unit_of_time_is_not_guessed():
    with pytest.raises(InputError, match="Give tick_ps in the rules file: 1 for a quTAG"):
        counted(qutag(random_events(0)))
    with pytest.raises(InputError, match="counts 2000 ps, but the rules say tick_ps = 1"):
        counted(tdc1(random_events(0)), format="tdc1", tick_ps=1)


def test_a_tdc1_level_that_lasts_into_the_next_word_is_one_click():
    events = [(10**6, [1]), (10**6 + 10_000, [1, 3])]
    assert counted(tdc1(events), format="tdc1").patterns == {0b0001: 1, 0b0100: 1}
    assert counted(tdc1(events), format="tdc1", longest_pulse_ps=0).clicks == 3


@pytest.mark.parametrize("name", ["qutag", "tdc2"])
def test_two_joined_recordings_are_refused_at_their_joint(name):
    write, keys, _ = FORMATS[name]
    events = random_events(0)[:5]
    with pytest.raises(InputError, match=r"a\.bin, record \d+: its time goes back"):
        counted(write(events + events), **keys)


def test_a_tdc1_stream_that_lost_two_bytes_is_refused():
    content = tdc1(random_events(0))
    with pytest.raises(InputError, match=r"a\.bin, record"):
        counted(content[:100] + content[102:-2], format="tdc1")


def test_a_file_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(binary_tags, "MAX_GB", 1e-7)
    with pytest.raises(InputError, match="past the limit"):
        counted(tdc1(random_events(0)), format="tdc1")


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_a_damaged_file_is_counted_or_refused_cleanly(name, seed):
    write, keys, _ = FORMATS[name]
    events = random_events(0)
    path = damaged(saved(write(events)), seed)
    with suppress(InputError, ConfigError):
        clicks = Recordings(rules_with(**keys)).count(path).clicks
        assert clicks <= sum(len(inputs) for _, inputs in events) + 12
