"""The records of PTU files, against ptufile's decoder and against what was written."""

from pathlib import Path

import numpy as np
import ptufile
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers import ConfigError
from drivers.instruments import ptu
from drivers.tags.detector import joined
from tests.support.recorded import HYDRAHARP_T2, HYDRAHARP_T3, PICOHARP_T3, SYNC, write_ptu

PICOHARP_T2 = 0x00010203
KINDS = [kind.value for kind in ptufile.PtuRecordType]
STEP = {"MeasDesc_Resolution": 4e-12}


def tags_of(path):
    return joined(ptu.read_tags(ptu.read_header(Path(path))))


def random_records(rng, kind):
    """Clicks, markers and overflows, with few enough wraps in one record for ptufile."""
    is_t3, size = kind >> 8 & 0xFF == 3, 200
    if kind in (PICOHARP_T2, PICOHARP_T3):
        clicks = rng.integers(1, 5, size) << 28 | rng.integers(2**28, size=size)
        markers = 15 << 28 | rng.integers(1, 16, size) << (16 * is_t3)
        overflows = np.full(size, 15 << 28)
    else:
        clicks = rng.integers(2**31, size=size)
        markers = 1 << 31 | rng.integers(1, 16, size) << 25 | rng.integers(2**10, size=size)
        overflows = 0x7F << 25 | rng.integers(100, size=size)
    return np.choose(rng.integers(3, size=size), [clicks, markers, overflows])


@pytest.mark.parametrize("kind", KINDS, ids=hex)
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), chunk=st.sampled_from([7, 1 << 20]))
def test_every_type_of_record_decodes_as_in_ptufile(kind, seed, chunk):
    is_t3 = kind >> 8 & 0xFF == 3
    records = random_records(np.random.default_rng(seed), kind)
    path = write_ptu("a.ptu", records, kind, 12_500e-12 if is_t3 else 1e-12, **STEP)
    with ptufile.PtuFile(path) as file:
        theirs = file.decode_records()
    theirs = theirs[theirs["channel"] >= 0]
    wanted = theirs["time"].astype(np.int64)
    if is_t3:
        wanted = 12_500 * wanted + 4 * theirs["dtime"].astype(np.int64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ptu, "CHUNK_RECORDS", chunk)
        times, channels = tags_of(path)
    assert times[channels != SYNC].tolist() == wanted.tolist()
    assert channels[channels != SYNC].tolist() == theirs["channel"].tolist()


@pytest.mark.parametrize("wraps", [127, 128, 200, 2**25 - 1])
def test_a_long_pause_in_a_t2_recording_keeps_its_length(wraps):
    times, _ = tags_of(write_ptu("a.ptu", [5, 0xFE000000 | wraps, 7]))
    assert times.tolist() == [5, wraps * 2**25 + 7]


@pytest.mark.parametrize(
    ("kind", "record"),
    [
        (HYDRAHARP_T2, 0xA0000384),
        (HYDRAHARP_T3, 0x80000001),
        (PICOHARP_T2, 0x70000001),
        (PICOHARP_T3, 0x00000001),
    ],
)
def test_an_undefined_record_is_refused_and_is_no_click(kind, record):
    with pytest.raises(ConfigError, match=rf"record 2 \({record:#010x}\) is no click"):
        tags_of(write_ptu("a.ptu", [0x10000005, record], kind, **STEP))


def test_gaps_in_a_list_of_the_header_give_no_warning(caplog):
    """HydraHarp files name only the laser heads that are fitted, such as numbers 1 and 3."""
    heads = {("UsrHeadName", 1): 405, ("UsrHeadName", 3): 485}
    path = write_ptu("a.ptu", [1 << 25 | 9 << 10 | 2], HYDRAHARP_T3, 1e-7, listed=heads, **STEP)
    assert tags_of(path)[0].tolist() == [0, 200_000, 200_036]
    assert not caplog.records
    ptufile.PtuFile(path).close()
    assert "UsrHeadName" in caplog.text


def test_the_rest_of_a_damaged_header_is_not_taken_for_records():
    path = write_ptu("a.ptu", [5, 7], Last=1)
    content = bytearray(path.read_bytes())
    content[content.index(b"Last") + 39] = 0x77
    path.write_bytes(content)
    with pytest.raises(ConfigError, match="not a usable PTU recording"):
        tags_of(path)


@pytest.mark.parametrize("header", [{"Measurement_Mode": 3}, {"TTResultFormat_TTTRRecType": 9}])
def test_a_type_of_record_is_never_guessed(header):
    with pytest.raises(ConfigError, match="is unknown or not of its mode"):
        tags_of(write_ptu("a.ptu", [5, 7], **header))
