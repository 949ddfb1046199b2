import struct
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labctl
from drivers import SpoiledExposure
from drivers.detection import bucket_sums
from drivers.instruments import ptu
from drivers.instruments.tdc1 import WRAP_TICKS, StreamDecoder
from drivers.tag_rules import TagRules
from drivers.tags import TagCounter
from tests.support import experiment, outside, simulate, write

BUCKETS = [{"channels": [1, 2]}, {"channels": [3, -4], "kind": "number"}]
BITS = {1: 1, 2: 2, 3: 4, -4: 8}


def one_tag_at_a_time(tags, rules):
    sync, window, events = rules.sync_channel, rules.window_ps, []
    moved = [(t + rules.delays_ps.get(c, 0), c) for t, c in tags if c in rules.channels]
    moved = sorted((t - window // 2 * (c == sync), c != sync, c) for t, c in moved)
    opened = None
    for time, _, channel in moved:
        if channel == sync or (sync is None and (opened is None or time - opened > window)):
            events.append(set())
        if sync in (None, channel):
            opened = time
        if opened is not None and time - opened <= window:
            events[-1].add(channel)
    return events


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 14), st.sampled_from([1, 2, 3, -4, 5, 9])), max_size=60),
    st.sampled_from([None, 5]),
    st.dictionaries(st.sampled_from([1, 2, 3, -4]), st.integers(-30, 30)),
    st.lists(st.integers(0, 60), max_size=20),
)
def test_any_chunking_matches_a_plain_loop(steps, sync, delays, cuts):
    rules = TagRules(buckets=BUCKETS, window_ps=9, sync_channel=sync, delays_ps=delays)
    times = 2**60 + np.cumsum([gap for gap, _ in steps], dtype=np.int64)
    channels = np.array([channel for _, channel in steps], dtype=np.int32)
    counter = TagCounter(rules)
    for part in zip(np.split(times, sorted(cuts)), np.split(channels, sorted(cuts)), strict=True):
        counter.feed(*part)
    tags = zip(times.tolist(), channels.tolist(), strict=True)
    events, patterns = one_tag_at_a_time(tags, rules), counter.finish()
    assert patterns == Counter(sum(BITS.get(channel, 0) for channel in e) for e in events)
    sums = Counter((len(e & {1, 2}), 2 if -4 in e else int(3 in e)) for e in events)
    assert bucket_sums(patterns, rules.describe_buckets()) == sums


def test_a_silent_sync_does_not_make_tags_pile_up():
    counter = TagCounter(TagRules(buckets=BUCKETS, window_ps=9, sync_channel=5))
    counter.feed(np.arange(3_000_000) * 100, np.append(5, np.ones(2_999_999, dtype=int)))
    assert counter.finish() == {0: 1}


def test_tags_out_of_order_spoil_the_exposure():
    with pytest.raises(SpoiledExposure):
        TagCounter(TagRules(buckets=BUCKETS, window_ps=9)).feed(np.array([5, 1]), np.array([1, 1]))


@given(st.integers(1, 40))
def test_tdc1_words_unwrap_across_any_cut_and_dummies_are_dropped(size):
    half = WRAP_TICKS // 2
    words = [
        (half - 5, 0b0101),
        (half, 0x11),
        (2 * half, 0x1F),
        (3 * half, 0x11),
        (3 * half + 7, 8),
    ]
    data = b"".join(struct.pack("<I", ticks % WRAP_TICKS << 5 | bits) for ticks, bits in words)
    decoder = StreamDecoder(1.0)
    parts = [decoder.decode(data[i : i + size]) for i in range(0, len(data), size)]
    times, channels = map(np.concatenate, zip(*parts, strict=True))
    assert channels.tolist() == [1, 3, 4]
    assert (times // 2000).tolist() == [half - 5, half - 5, 3 * half + 7]


@pytest.mark.parametrize(
    ("name", "tick_ps", "counts", "ends"),
    [
        ("picoharp300", 4, [28722, 20801], (32486569, 100552062243)),
        ("hydraharp400", 1, [35079], (24433765, 575822267860)),
    ],
)
@pytest.mark.parametrize("chunk", [997, 1 << 20])
def test_real_recordings_decode_to_their_known_figures(
    name, tick_ps, counts, ends, chunk, monkeypatch
):
    monkeypatch.setattr(ptu, "CHUNK_RECORDS", chunk)
    path = outside(f"data/picoquant/{name}_t2_first50k.ptu")
    times, channels = map(np.concatenate, zip(*ptu.read_tags(path), strict=True))
    assert np.bincount(channels).tolist() == counts
    assert (times[0] / tick_ps, times[-1] / tick_ps) == ends
    rules = TagRules(buckets=[{"channels": [0]}, {"channels": [1]}], window_ps=1)
    assert ptu.count_recording(path, rules).clicks == sum(counts)


def write_ptu(path, records, stop_reason=0, counted=None):
    def tag(name, kind, value):
        return struct.pack("<32siI", name.encode(), -1, kind) + value

    whole = {
        "Measurement_Mode": 2,
        "TTResult_StopReason": stop_reason,
        "TTResultFormat_TTTRRecType": 0x01010204,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": counted or len(records),
    }
    header = [tag(name, 0x10000008, struct.pack("<q", value)) for name, value in whole.items()]
    header.append(tag("MeasDesc_GlobalResolution", 0x20000008, struct.pack("<d", 1e-12)))
    header.append(tag("Header_End", 0xFFFF0008, bytes(8)))
    body = np.array(records, dtype="<u4").tobytes()
    Path(path).write_bytes(b"PQTTTR\0\0" + b"1.0.00\0\0" + b"".join(header) + body)


def test_a_run_is_imported_from_one_recording_for_each_configuration(cli):
    wanted = experiment(2, 1)
    data, lines = simulate(wanted, 2000, np.random.default_rng(0)), ["k,l,r,m,file"]
    for i, (label, counts) in enumerate(zip(data.schedule.labels, data.counts, strict=True)):
        # A wrap, a sync, and a photon on input 0 or 1; and a stray click that no sync covers.
        events = [[0xFE000001, 0x80000100, int(b) << 25 | 0x110, 0x9000] for b in (0, 1)]
        write_ptu(f"{i}.ptu", np.repeat(events, counts.astype(int), axis=0).ravel())
        lines.append(",".join([*map(str, label), f"{i}.ptu"]))
    write(
        "tags.toml", "window_ps = 100\nsync_channel = -1\nbuckets = [{channels=[0]},{channels=[1]}]"
    )
    arguments = ("--modes", 2, "--photons", 1, "--tags", "tags.toml")
    assert cli("import", write("files.csv", "\n".join(lines)), *arguments).status == 0
    assert cli("export", "last", "out.csv").status == 0
    rows = np.loadtxt("out.csv", delimiter=",", skiprows=1)
    assert sorted(rows[:, -1]) == sorted(data.counts[data.counts > 0])
    assert rows[rows[:, -2] == 1, -1].tolist() == [n for n in data.counts[:, 1] if n]
    Path("3.ptu").write_bytes(Path("3.ptu").read_bytes()[:-6])
    assert (
        "3.ptu: not a usable PTU recording: the file is cut"
        in cli("import", "files.csv", *arguments).err
    )
    write_ptu("3.ptu", [0], stop_reason=-2)
    assert "overflow" in cli("import", "files.csv", *arguments).err
    assert len(labctl.runs()) == 1


def test_records_beyond_the_headers_count_are_read_with_a_warning(caplog):
    write_ptu("stale.ptu", np.arange(1, 1001) * 1000, counted=100)
    assert sum(len(times) for times, _ in ptu.read_tags(Path("stale.ptu"))) == 1000
    assert "holds 1000 records, but its header counts 100" in caplog.text
