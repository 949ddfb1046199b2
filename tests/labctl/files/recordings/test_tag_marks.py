"""Tables of tags with more columns than time and channel, and times that could be misread."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from labctl import InputError
from labctl.files.recordings.reader import RecordingRules, Recordings
from tests.support.builders import write

NAMES = ["TimeTag", "Error", "OverflowBegin", "OverflowEnd", "MissedEvents"]
UNUSED_CHANNEL = -134217728
US = 10**6


def pairs(first_us, last_us):
    """(type, channel, time, missed) of a pair in each microsecond."""
    return [(0, c, us * US + 50 * c, 0) for us in range(first_us, last_us + 1) for c in (1, 2)]


def overflow(begin_us, end_us):
    middle_ps = (begin_us + end_us) * US // 2
    missed = [(4, channel, middle_ps, 700) for channel in (1, 2)]
    return [(2, UNUSED_CHANNEL, begin_us * US, 0), *missed, (3, UNUSED_CHANNEL, end_us * US, 0)]


def as_printed(rows):
    """The table that Swabian's examples print."""
    line = "{:>8} | {:>17} | {:>7} | {:>14} | {:>13}\n".format
    text = line("TAG #", "EVENT TYPE", "CHANNEL", "TIMESTAMP (ps)", "MISSED EVENTS")
    text += "---------+-------------------+---------+----------------+--------------\n"
    for number, (kind, *rest) in enumerate(rows, start=1):
        text += line(number, f"{kind} ({NAMES[kind]})", *rest)
    return write("t.txt", text)


def frame(rows):
    return pd.DataFrame(rows, columns=["event_types", "channels", "timestamps_ps", "missed_events"])


def written(name, save):
    save(name)
    return Path(name)


def with_names(rows):
    table = frame(rows)
    return table.assign(event_types=[f"TagType.{NAMES[kind]}" for kind in table["event_types"]])


def columns(rows):
    return {name: column.to_numpy() for name, column in frame(rows).items()}


WRITERS = {
    "printed": as_printed,
    "csv": lambda rows: written("t.csv", frame(rows).to_csv),
    "names": lambda rows: written("t.csv", with_names(rows).to_csv),
    "by channel": lambda rows: written("t.csv", frame(sorted(rows)).to_csv),
    "xlsx": lambda rows: written("t.xlsx", frame(rows).to_excel),
    "records": lambda rows: written("t.npy", lambda name: np.save(name, frame(rows).to_records())),
    "npz": lambda rows: written("t.npz", lambda name: np.savez(name, **columns(rows))),
    "struct": lambda rows: written("t.mat", lambda n: scipy.io.savemat(n, {"d": columns(rows)})),
}


def counted(path, **changes):
    rules = {"buckets": [{"channels": [1]}, {"channels": [2]}], "window_ps": 2000}
    recordings = Recordings(RecordingRules(**rules | changes))
    return recordings.count(path), recordings.remarks()


@pytest.mark.parametrize("writer", WRITERS)
def test_tag_numbers_and_types_beside_the_clicks_change_nothing(writer):
    counts, remarks = counted(WRITERS[writer](pairs(1, 20)))
    assert (counts.patterns, remarks) == ({3: 20}, [])


@pytest.mark.parametrize("writer", WRITERS)
def test_an_overflow_is_left_out_with_a_caveat(writer):
    inside = [(0, 1, 30 * US, 0)]
    rows = sorted(pairs(1, 20) + overflow(21, 41) + inside + pairs(42, 51), key=lambda row: row[2])
    counts, (remark,) = counted(WRITERS[writer](rows))
    assert counts.patterns == {3: 30}
    assert counts.seconds == pytest.approx(28e-6, rel=1e-4)
    assert remark.is_mistake
    assert "overflowed once" in remark.text
    assert "2e-05 s of 5e-05 s, with 1 recorded tags" in remark.text


def test_an_overflow_may_reach_past_either_end():
    rows = overflow(0, 2)[1:] + pairs(3, 7) + overflow(8, 10)[:-1]
    counts, (remark,) = counted(as_printed(rows))
    assert counts.patterns == {3: 5}
    assert "overflowed 2 times" in remark.text


def test_the_pulses_of_an_overflow_are_not_counted_as_empty():
    rows = pairs(1, 20) + overflow(21, 41) + pairs(42, 51)
    rows += [(0, 9, time, 0) for kind, channel, time, _ in rows if (kind, channel) == (0, 2)]
    counts, _ = counted(WRITERS["csv"](rows), sync_channel=9, sync_rate_hz=2e6)
    assert counts.patterns == {3: 30, 0: 19 + 9}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((1, 0, 9 * US, 0), "the tagger marks an error"),
        ((4, 1, 9 * US, 12), "nothing says for how long"),
        ((0, 1, 9 * US, 12), "nothing says for how long"),
    ],
)
@pytest.mark.parametrize("writer", ["printed", "npz"])
def test_an_error_or_a_loss_of_unknown_length_is_refused(row, cause, writer):
    with pytest.raises(InputError, match=rf"t\.(txt, line 7|npz, tag 5): .*{cause}"):
        counted(WRITERS[writer]([*pairs(1, 2), row]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time_ps,channel,overflow\n10,1,False\n9000,1,True", "line 3: the row marks an overflow"),
        ("time_ps,channel,Lost tags\n10,1,\n9000,1,3", "line 3: the row marks an overflow"),
        ("time_ps,channel,type\n10,1,0\n9000,1,marker", "line 3: 'marker' in column type is no"),
        ("time_ps,channel,type\n10,1,0\n9000,1,-1", "line 3: '-1' in column type is no"),
        ("time_ps,channel\n10,1\nOVERFLOW\n9000,1", "line 3, column time: 'OVERFLOW' is not"),
        ("time_ps,timestamp,channel\n10,10,1", "has column time twice"),
        ("TAG #,channel\n" + "".join(f"{n},1\n" for n in range(20)), "only numbers the rows"),
    ],
)
def test_other_marks_are_never_clicks(text, cause):
    with pytest.raises(InputError, match=cause):
        counted(write("t.csv", text), tick_ps=1)


def test_a_flag_for_the_whole_recording_is_heeded():
    np.savez("t.npz", time_ps=[10, 9000], channel=[1, 2], hasOverflows=False)
    assert counted(Path("t.npz"))[0].clicks == 2
    np.savez("t.npz", time_ps=[10, 9000], channel=[1, 2], hasOverflows=True)
    with pytest.raises(InputError, match="its hasOverflows says that tags were lost"):
        counted(Path("t.npz"))


def test_gaps_in_the_tag_numbers_and_unread_columns_are_named():
    text = "Tag #,time_ps,channel,edge\n1,10,1,up\n2,9000,2,down\n7,20000,1,up"
    gaps, unread = counted(write("t.csv", text))[1]
    assert gaps.is_mistake and "lacks 4 of the tags" in gaps.text
    assert "whatever its edge" in unread.text


def test_a_unit_with_a_factor_is_left_to_the_rules():
    path = write("t.csv", "time (100 ps),channel\n0,1\n500,2")
    with pytest.raises(InputError, match="the unit of the times is not stated"):
        counted(path)
    assert counted(path, tick_ps=100)[0].patterns == {1: 1, 2: 1}


@pytest.mark.parametrize(
    "rounded", [lambda ps: f"{ps + 10**11:.5E}", lambda ps: (ps + 10**18) // 10**4 * 10**4]
)
def test_a_spreadsheets_rounding_of_only_the_late_times_is_refused(rounded):
    times = [1_234_567 * n for n in range(1, 101)]
    cells = [str(ps) for ps in times[:80]] + [str(rounded(ps)) for ps in times[80:]]
    with pytest.raises(InputError, match="the times are rounded to"):
        counted(write("t.csv", "time_ps,channel\n" + "".join(f"{cell},1\n" for cell in cells)))


def test_a_window_under_the_taggers_tick_is_a_caveat():
    _, (remark,) = counted(write("t.csv", "time_us,channel\n5,1\n6,2"))
    assert remark.is_mistake and "Write window_ps = 1000000 or more" in remark.text
