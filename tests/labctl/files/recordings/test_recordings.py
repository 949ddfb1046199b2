"""Recordings of time tags: PTU files of both modes, and plain tables."""

import gzip
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import labctl
from drivers import ConfigError
from drivers.instruments import ptu
from labctl import InputError
from labctl.files.recordings import tag_tables
from labctl.files.recordings.reader import RecordingRules, Recordings
from labctl.files.recordings.tag_tables import read_tag_table
from tests.support.builders import damaged, experiment, outside, simulate, write
from tests.support.fake_time_tagger import conditionally_filtered
from tests.support.recorded import (
    HYDRAHARP_T3,
    PICOHARP_T3,
    SYNC,
    pulsed_tags,
    write_ptu,
    write_t2,
    write_t3,
)

CABLES_PS = {0: 3_000, 1: 44_000, 2: 21_500, 3: 190_000}
RULES = {
    "buckets": [{"channels": [0, 1]}, {"channels": [2, 3]}],
    "window_ps": 2000,
    "delays_ps": {channel: -ps for channel, ps in CABLES_PS.items()},
}


def counted(path, **changes):
    return Recordings(RecordingRules(**RULES | changes)).count(Path(path))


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
    times, channels = map(np.concatenate, zip(*ptu.read_tags(ptu.read_header(path)), strict=True))
    assert np.bincount(channels).tolist() == counts
    assert (times[0] / tick_ps, times[-1] / tick_ps) == ends
    rules = {"buckets": [{"channels": [0]}, {"channels": [1]}], "window_ps": 1, "delays_ps": {}}
    assert counted(path, **rules).clicks == sum(counts)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from([HYDRAHARP_T3, PICOHARP_T3]),
    period_ps=st.sampled_from([12_500, 13_156]),
    sync_channel=st.sampled_from([SYNC, None]),
    dead_time_ps=st.sampled_from([0, 60_000]),
    chunk=st.sampled_from([61, 1 << 20]),
)
def test_a_t3_recording_gives_the_histogram_of_the_t2_recording(
    seed, kind, period_ps, sync_channel, dead_time_ps, chunk
):
    rng = np.random.default_rng(seed)
    times, channels = pulsed_tags(rng, 70_000, period_ps, CABLES_PS, chance=0.005)
    times -= times % 4
    rules = {"sync_channel": sync_channel, "dead_time_ps": dead_time_ps}
    t2 = counted(write_t2("t2.ptu", times, channels), **rules)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ptu, "CHUNK_RECORDS", chunk)
        t3 = counted(write_t3("t3.ptu", times, channels, period_ps, kind, step_ps=4), **rules)
    assert t2.accepted(2) > 100
    assert (t3.histogram, t3.patterns) == (t2.histogram, t2.patterns)


def test_tags_a_little_out_of_order_are_sorted_and_worse_ones_are_placed():
    times, channels = (
        np.array([10**6, 5 * 10**6 + 200, 5 * 10**6, 9 * 10**6]),
        np.array([0, 0, 2, 2]),
    )
    found = counted(write_t2("a.ptu", times, channels), delays_ps={})
    assert found.histogram == {(1, 0): 1, (1, 1): 1, (0, 1): 1}
    times[2] = 2 * 10**6
    with pytest.raises(ConfigError, match=r"channel 2 at 0\.000002000 s comes 3,000,200 ps out of"):
        counted(write_t2("a.ptu", times, channels))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"TTResult_StopReason": -1}, None),
        ({"TTResult_StopReason": -3}, None),
        ({"TTResult_MDescWarningFlags": 0x200}, None),
        ({"TTResult_StopReason": -2}, "overflow"),
        ({"TTResult_MDescWarningFlags": 0x280}, "events were dropped"),
        ({"TTResult_MDescWarningFlags": 0x2000}, "events were dropped"),
        ({"counted": 3}, "cut short"),
    ],
)
def test_only_a_recording_that_lost_events_is_refused(header, cause):
    path = write_ptu("a.ptu", [1000, 90_000], **header)
    if cause is None:
        assert counted(path).clicks == 2
    else:
        with pytest.raises(ConfigError, match=f"a.ptu: not a usable PTU recording: .*{cause}"):
            counted(path)


def test_records_beyond_the_headers_count_are_read_with_a_warning(caplog):
    write_ptu("stale.ptu", np.arange(1, 1001) * 1000, counted=100)
    assert counted("stale.ptu", window_ps=100).clicks == 1000
    assert "holds 1000 records, but its header counts 100" in caplog.text


def frame(times, channels, time="time_ps"):
    return pd.DataFrame({"channel": channels, time: times})


def in_seconds(times):
    return [f"{Decimal(int(ps)).scaleb(-12):f}" for ps in times]


def grouped(times, channels):
    return frame(times, channels).sort_values("channel", kind="stable")


# name: (how it is saved, tick_ps)
TABLES = {
    "csv": (lambda t, c: frame(t, c).to_csv("t.csv"), None),
    "gzip": (lambda t, c: frame(t, c).to_csv("t.csv.gz", index=False), None),
    "by channel": (lambda t, c: grouped(t, c).to_csv("t.csv", sep="\t", encoding="utf-16"), None),
    "seconds": (lambda t, c: frame(in_seconds(t), c, "Time [s]").to_csv("t.csv", sep=";"), None),
    "ticks": (lambda t, c: frame(t // 4, c, "Timestamp").to_csv("t.csv"), 4),
    "no header": (lambda t, c: np.savetxt("t.txt", np.c_[t, c], "%d", header="run 7"), 1),
    "channel first": (lambda t, c: np.savetxt("t.txt", np.c_[c, t], "%d", "; "), 1),
    "npy": (lambda t, c: np.save("t.npy", np.c_[t, c]), 1),
    "npy rows": (lambda t, c: np.save("t.npy", [c, t]), 1),
    "records": (lambda t, c: np.save("t.npy", frame(t, c).to_records(index=False)), None),
    "npz": (lambda t, c: np.savez("t.npz", timestamps=t.astype("u8"), channels=c.astype("i1")), 1),
    "mat": (lambda t, c: scipy.io.savemat("t.mat", {"time_ps": t, "channel": c}), None),
}
# These hold doubles, which cannot carry a counter that has run for days.
IN_DOUBLES = {
    "savetxt": (lambda t, c: np.savetxt("t.txt", np.c_[t, c]), 1),
    "ns": (
        lambda t, c: frame(t / 1e3, c, "time (ns)").to_csv("t.csv", sep=";", decimal=","),
        None,
    ),
    "xlsx": (lambda t, c: frame(t / 1e3, c, "t / ns").to_excel("t.xlsx"), None),
    "npz seconds": (lambda t, c: np.savez("t.npz", time_s=t / 1e12, channel=c), None),
}


def saved(save, *columns):
    for old in Path().glob("t.*"):
        old.unlink()
    save(*columns)
    return next(Path().glob("t.*"))


@pytest.mark.parametrize("name", [*TABLES, *IN_DOUBLES])
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), start_ps=st.sampled_from([0, 10**9, 4 * 10**17]))
def test_a_table_of_tags_comes_back_to_the_picosecond(name, seed, start_ps):
    rng, (save, tick_ps) = np.random.default_rng(seed), (TABLES | IN_DOUBLES)[name]
    times = start_ps * (name in TABLES) + 4 * np.cumsum(rng.integers(1, 10**6, 30))
    channels = rng.choice([-3, 0, 1, 2, 101], 30)
    ((found,),) = read_tag_table(saved(save, times, channels), tick_ps, 2000, None).stretches
    assert found[0].tolist() == (times - times[0]).tolist()
    assert found[1].tolist() == channels.tolist()


@pytest.mark.parametrize(
    ("text", "tick_ps", "cause"),
    [
        ("time,channel\n10000,1\n20000,2", None, "the unit of the times is not stated"),
        ("time_ns,channel\n10000,1\n20000,2", 1, "the times are in ns, but the rules say"),
        ("time_ps,channel\n1.23457E+12,1\n1.23458E+12,2", None, r"rounded to 1e\+07 ps"),
        ("time_ps,channel\n9000000,1\n10,1", None, "line 3: the time on channel 1 goes back"),
        ("time_ps,channel\n10,1\n20,1.5", None, "line 3: 1.5 is no channel"),
        ("time_ps,channel\n10,1\nx,1", None, "line 3, column time: 'x' is not a number"),
        ("time_s,channel\n0,1\n1000000,1", None, "more than 20 hours"),
        ("1 2\n3 4", 1, "name them time and channel"),
    ],
)
def test_a_table_of_tags_that_could_be_misread_is_refused(text, tick_ps, cause):
    with pytest.raises(InputError, match=cause):
        read_tag_table(write("t.csv", text), tick_ps, 2000, None)


def test_times_in_single_precision_are_refused():
    np.save("t.npy", np.array([[1e12, 1], [2e12, 2]], dtype=np.float32))
    with pytest.raises(InputError, match="rounded to"):
        read_tag_table(Path("t.npy"), 1, 2000, None)


def test_a_table_from_a_filtered_tagger_needs_the_lasers_rate():
    tags = pulsed_tags(np.random.default_rng(0), 50_000, 12_500, CABLES_PS, sync=9)
    frame(*tags).to_csv("whole.csv")
    frame(*conditionally_filtered(*tags, list(CABLES_PS), [9])).to_csv("filtered.csv")
    whole, found = counted("whole.csv", sync_channel=9), {}
    found |= counted("filtered.csv", sync_channel=9, sync_rate_hz=80e6).histogram
    assert found.pop((0, 0)) == pytest.approx(whole.histogram[0, 0], rel=0.005)
    assert found == {outcome: n for outcome, n in whole.histogram.items() if any(outcome)}
    recordings = Recordings(RecordingRules(**RULES, sync_channel=9))
    recordings.count(Path("filtered.csv"))
    assert "sync_rate_hz" in recordings.remarks()[0].text


def test_sizes_past_the_limits_are_refused_unpacked(monkeypatch):
    monkeypatch.setattr(tag_tables, "LIMIT_MB", 1)
    np.savez_compressed("t.npz", time_ps=np.zeros(2**17), channel=np.ones(2**17))
    Path("t.csv.gz").write_bytes(gzip.compress(b"time_ps,channel\n" + b"0,1\n" * 2**19))
    for name in ("t.npz", "t.csv.gz"):
        with pytest.raises(InputError, match="unpacked, the file is past the limit of 1 MB"):
            counted(name)
    monkeypatch.setattr(ptu, "MAX_GB", 1e-6)
    with pytest.raises(ConfigError, match="past the limit"):
        counted(write_ptu("a.ptu", np.arange(1000)))


@pytest.mark.parametrize("name", ["t2", "t3", "csv", "npy", "npz"])
@settings(max_examples=100)
@given(seed=st.integers(0, 10**6))
def test_a_damaged_recording_is_counted_or_refused_cleanly(name, seed):
    tags = pulsed_tags(np.random.default_rng(0), 100, 12_500, CABLES_PS, chance=0.5)
    writers = {
        "t2": lambda *tags: write_t2("t.ptu", *tags),
        "t3": lambda *tags: write_t3("t.ptu", *tags, 12_500),
    }
    path = damaged(saved(writers.get(name) or TABLES[name][0], *tags), seed)
    with suppress(InputError, ConfigError):
        assert counted(path, sync_channel=SYNC, tick_ps=1).clicks <= len(tags[0]) + 3


def record_run(save, suffix):
    """One photon in two modes, on inputs 0 and 1, and a stray click that no sync covers."""
    data, lines = simulate(experiment(2, 1), 2000, np.random.default_rng(0)), ["k,l,r,m,file"]
    for i, (label, counts) in enumerate(zip(data.schedule.labels, data.counts, strict=True)):
        inputs = np.random.default_rng(i).permutation(np.repeat([0, 1], counts.astype(int)))
        syncs = 25_000 * np.arange(len(inputs))
        times = np.append(np.c_[syncs, syncs + 5016], syncs[-1] + 15_000)
        save(f"{i}{suffix}", times, np.append(np.c_[0 * syncs + SYNC, inputs], 0))
        lines.append(",".join([*map(str, label), f"{i}{suffix}"]))
    write("files.csv", "\n".join(lines))
    return data


def import_run(cli, channels=(0, 1), delay_ps=-5000):
    buckets = ", ".join(f"{{channels = [{channel}]}}" for channel in channels)
    delays = ", ".join(f"{channel} = {delay_ps}" for channel in channels)
    rules = f"window_ps = 1000\nsync_channel = -1\nbuckets = [{buckets}]\ndelays_ps = {{{delays}}}"
    return cli(
        "import", "files.csv", "--modes", 2, "--photons", 1, "--tags", write("r.toml", rules)
    )


@pytest.mark.parametrize(
    ("save", "suffix"),
    [
        (write_t2, ".ptu"),
        (lambda *given: write_t3(*given, 25_000), ".ptu"),
        (lambda name, *tags: frame(*tags).to_csv(name), ".csv"),
    ],
)
def test_a_run_is_imported_from_one_recording_for_each_configuration(cli, save, suffix):
    data, done = record_run(save, suffix), import_run(cli)
    assert (done.status, done.err) == (0, "")
    assert cli("export", "last", "out.csv").status == 0
    rows = np.loadtxt("out.csv", delimiter=",", skiprows=1)
    assert sorted(rows[:, -1]) == sorted(data.counts[data.counts > 0])
    assert rows[rows[:, -2] == 1, -1].tolist() == [n for n in data.counts[:, 1] if n]
    Path(f"3{suffix}").write_bytes(Path(f"3{suffix}").read_bytes()[:-6])
    assert f"3{suffix}" in import_run(cli).err
    assert len(labctl.runs()) == 1


def test_an_import_says_how_to_correct_the_rules(cli):
    record_run(lambda *given: write_t3(*given, 25_000), ".ptu")
    assert "Write the buckets' channels as [0] and [1]" in import_run(cli, channels=(1, 2)).err
    assert "Write delays_ps = { 0 = -5016, 1 = -5016 }" in import_run(cli, delay_ps=0).err
    assert import_run(cli, delay_ps=-4700).err == ""


def test_a_mistake_that_an_import_survives_stays_with_its_result(cli):
    record_run(write_t2, ".ptu")
    rules = "window_ps = 1000\nbuckets = [{channels = [0, 5]}, {channels = [1]}]"
    options = ("--modes", 2, "--photons", 1, "--tags", write("r.toml", rules))
    assert "To use it, write sync_channel = -1" in cli("import", "files.csv", *options).err
    record_run(
        lambda name, t, c: write_t2(name, t, np.where((c == 0) & (t % 3 == 0), 4, c)), ".ptu"
    )
    assert cli("import", "files.csv", *options).status == 0
    assert any("[5] have no tags, while [4]" in said for said in labctl.analyze(samples=0).warnings)
