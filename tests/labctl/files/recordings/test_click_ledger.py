"""Every click of a recording is in an event, or is accounted for; and large losses are told."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labctl
from drivers.instruments import ptu
from drivers.tags.checks import timing_remarks
from labctl.files.recordings.reader import RecordingRules, Recordings
from tests.support.builders import write
from tests.support.recorded import SYNC, pulsed_tags, write_t2, write_t3

PERIOD_PS = 12_500
CABLES_PS = {0: 3_000, 1: 44_000, 2: 21_500, 3: 190_000}
RULES = {
    "buckets": [{"channels": [0, 1]}, {"channels": [2, 3]}],
    "window_ps": 2000,
    "delays_ps": {channel: -ps for channel, ps in CABLES_PS.items()},
    "sync_channel": SYNC,
}


def audited(path, **changes):
    recordings = Recordings(RecordingRules(**RULES | changes))
    return recordings.count(path), recordings.ledgers[path], recordings.remarks()


def write_npz(name, times, channels):
    np.savez(name, time_ps=times, channel=channels)
    return Path(name)


def windows_of(tags, rules):
    """The slow, plain way: the time at which each window opens, and the channels in it."""
    tags = sorted((time + rules.delays_ps.get(c, 0), c) for time, c in tags if c in rules.channels)
    if not rules.triggers:
        windows, last = [], -np.inf
        for time, channel in tags:
            if time - last > rules.window_ps:
                windows.append((time, set()))
            windows[-1][1].add(channel)
            last = time
        return windows, tags
    windows = [(t - rules.window_ps // 2, {c}) for t, c in tags if c == rules.triggers[0]]
    for time, channel in tags:
        opened = [window for window in windows if window[0] <= time]
        if opened and time - opened[-1][0] <= rules.window_ps:
            opened[-1][1].add(channel)
    return windows, tags


def fates(tags, rules):
    """The events by pattern, and the number of clicks with each fate."""
    detectors = rules.detector_channels
    windows, distinct = windows_of(set(tags), rules)
    clicks_ps = [time for time, channel in distinct if channel in detectors]
    patterns, fate = Counter(), Counter()
    for start, fired in windows:
        is_dead = any(start - rules.dead_time_ps <= time < start for time in clicks_ps)
        counts = not is_dead and fired >= set(rules.triggers)
        fate["in_events" if counts else "rejected"] += len(fired & set(detectors))
        if counts:
            patterns[sum(1 << bit for bit, c in enumerate(detectors) if c in fired)] += 1
    fate["outside"] = len(clicks_ps) - fate.total()
    fate["duplicates"] = sum(channel in detectors for _, channel in tags) - len(clicks_ps)
    return dict(patterns), fate


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10**6),
    save=st.sampled_from([write_t2, write_npz]),
    sync_channel=st.sampled_from([SYNC, None]),
    herald_channels=st.sampled_from([[], [4], [4, 5]]),
    dead_time_ps=st.sampled_from([0, 3000]),
    chunk=st.sampled_from([5, 1 << 20]),
)
def test_every_click_is_in_an_event_or_is_accounted_for(seed, save, chunk, **changes):
    """On dense, coarse tags: ties, duplicates, unused channels, and windows that overlap."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.choice([0, 250, 1000, 4000, 3 * 10**6], 120, p=[0.3, 0.3, 0.2, 0.1, 0.1]))
    channels = rng.integers(-1, 7, len(times))
    changes["delays_ps"] = {channel: 250 * int(rng.integers(-8, 8)) for channel in range(4)}
    path = save("a.npz" if save is write_npz else "a.ptu", times, channels)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ptu, "CHUNK_RECORDS", chunk)
        counts, ledger, _ = audited(path, **changes)
    tags = list(zip(times.tolist(), channels.tolist(), strict=True))
    patterns, fate = fates(tags, RecordingRules(**RULES | changes))
    assert counts.patterns == patterns
    assert {name: getattr(ledger, name) for name in fate} == dict(fate)
    assert ledger.clicks == fate.total() == np.isin(channels, range(4)).sum()
    assert ledger.in_events == counts.clicks


def laser(pulses=60_000):
    return pulsed_tags(np.random.default_rng(1), pulses, PERIOD_PS, CABLES_PS)


def with_syncs(is_kept):
    """The laser's tags, with only the sync tags whose number `is_kept`."""
    times, channels = laser()
    kept = (channels != SYNC) | is_kept(times // PERIOD_PS)
    return times[kept], channels[kept]


@pytest.mark.parametrize("dead_time_ps", [0, 60_000])
def test_a_t3_recording_has_the_account_of_the_t2_recording(dead_time_ps):
    _, t2, t2_remarks = audited(write_t2("2.ptu", *laser()), dead_time_ps=dead_time_ps)
    _, t3, t3_remarks = audited(write_t3("3.ptu", *laser(), PERIOD_PS), dead_time_ps=dead_time_ps)
    for name in ("clicks", "duplicates", "outside", "rejected", "in_events", "pairs"):
        assert getattr(t3, name) == getattr(t2, name)
    assert t2.outside > 0 and (t2.rejected > 0) == bool(dead_time_ps)
    assert t2_remarks == t3_remarks == []


FAULTS = {
    "most missed": (lambda n: np.random.default_rng(0).random(len(n)) < 0.4, "has missed pulses"),
    "few missed": (lambda n: np.random.default_rng(0).random(len(n)) < 0.95, "has missed pulses"),
    "stops": (lambda n: n < 30_000, "has missed pulses"),
    "starts late": (lambda n: n > 30_000, "has missed pulses"),
    "halved": (lambda n: n % 2 == 0, "has 2 pulses for each tag"),
    "by 16": (lambda n: n % 16 == 0, "has 16 pulses for each tag"),
    "by 250": (lambda n: n % 250 == 0, "has 250 pulses for each tag"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_sync_that_lacks_pulses_is_told_with_the_clicks_that_it_loses(fault):
    is_kept, cause = FAULTS[fault]
    path = write_t2("a.ptu", *with_syncs(is_kept))
    counts, ledger, (remark,) = audited(path)
    assert remark.is_mistake and cause in remark.text
    assert f"{ledger.clicks - counts.clicks:,} of {ledger.clicks:,} clicks" in remark.text
    # Its advice brings the pairs back.
    whole = audited(write_t2("whole.ptu", *laser()))[0].accepted(2)
    assert audited(path, sync_channel=None)[0].accepted(2) == pytest.approx(whole, rel=0.01)


def test_a_divider_is_found_in_a_t3_recording():
    path = write_t3("a.ptu", *with_syncs(lambda n: n % 8 == 0), 8 * PERIOD_PS, step_ps=4)
    assert any("has 8 pulses for each tag" in remark.text for remark in audited(path)[2])


def test_a_live_check_names_a_divider_and_proposes_no_delays():
    tags = with_syncs(FAULTS["by 16"][0])
    (remark,) = timing_remarks(*tags, RecordingRules(**RULES), None)
    assert "16 pulses for each tag" in remark.text


def test_a_sync_that_is_not_where_its_stated_rate_says_is_told():
    times, channels = with_syncs(lambda n: n % 64 == 0)
    remarks = audited(write_npz("a.npz", times, channels), sync_rate_hz=80e6)[2]
    assert any(r.is_mistake and "fall outside every event" in r.text for r in remarks)


def test_what_a_herald_leaves_out_is_no_fault():
    path = write_t2("a.ptu", *with_syncs(FAULTS["most missed"][0]))
    counts, ledger, remarks = audited(path, sync_channel=None, herald_channels=[SYNC])
    assert counts.patterns == audited(path)[0].patterns
    assert ledger.outside > ledger.clicks / 2 and remarks == []


def test_ringing_and_repeated_rows_are_told():
    times, channels = laser()

    def said(channel, later_ps, **changes):
        again = times[channels == channel] + later_ps
        all_times = np.append(times, again)
        order = np.argsort(all_times, kind="stable")
        tags = all_times[order], np.append(channels, np.full(len(again), channel))[order]
        counts, _, remarks = audited(write_npz("a.npz", *tags), **changes)
        return counts, " ".join(remark.text for remark in remarks if remark.is_mistake)

    counts, text = said(SYNC, 0)
    assert counts.patterns == audited(write_npz("b.npz", times, channels))[0].patterns
    assert "60,000 tags have the time and channel of another" in text
    assert "their windows overlap" in said(SYNC, 1500)[1]
    assert "follows another on its channel" in said(0, 1500, sync_channel=None)[1]


def test_a_rise_time_tag_is_one_click_whatever_it_reads():
    buckets = [
        {"channels": [c], "kind": "rise_time", "thresholds": [300, 200, 100]} for c in (0, 1)
    ]
    times, channels = np.array([0, 50, 250, 10**6, 10**6 + 400]), np.array([SYNC, 0, 1, SYNC, 0])
    counts, ledger, _ = audited(write_t2("a.ptu", times, channels), buckets=buckets, delays_ps={})
    assert counts.histogram == {(3, 1): 1, (0, 0): 1}
    assert (ledger.clicks, ledger.in_events, ledger.rejected) == (3, 2, 1)


def test_losses_and_copies_stay_with_the_run(cli):
    write_t2("a.ptu", *with_syncs(FAULTS["most missed"][0]))
    Path("b.ptu").write_bytes(Path("a.ptu").read_bytes())
    write("files.csv", "k,l,r,m,file\n2,2,0,2,a.ptu\n2,2,0,1,b.ptu")
    rules = (
        "window_ps = 2000\nsync_channel = -1\nbuckets = [{channels = [0, 1]}, {channels = [2, 3]}]"
    )
    write("r.toml", rules + "\ndelays_ps = {0 = -3000, 1 = -44000, 2 = -21500, 3 = -190000}")
    done = cli("import", "files.csv", "--modes", 3, "--photons", 2, "--tags", "r.toml", "--partial")
    assert done.status == 0
    for said in (done.err, cli("show", labctl.runs()[0].run, "--json").out):
        assert "fall outside every event" in said and "(a.ptu, b.ptu)" in said
        assert "b.ptu has the same tags as a.ptu" in said
