"""Recordings as a tagger writes them, by the record layouts that PicoQuant publishes."""

import struct
from pathlib import Path

import numpy as np

HYDRAHARP_T2, HYDRAHARP_T3, PICOHARP_T3 = 0x01010204, 0x01010304, 0x00010303
SYNC = -1


def write_ptu(path, records, kind=HYDRAHARP_T2, tick_s=1e-12, counted=None, listed=(), **more):
    """`listed` has the entries of the header's lists, as {(name, index): value}."""

    def tag(name, value):
        name, index = name if isinstance(name, tuple) else (name, -1)
        code, form = (0x20000008, "d") if isinstance(value, float) else (0x10000008, "q")
        return struct.pack(f"<32siI{form}", name.encode(), index, code, value)

    tags = {
        "Measurement_Mode": kind >> 8 & 0xFF,
        "TTResult_StopReason": 0,
        "TTResultFormat_TTTRRecType": kind,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": counted or len(records),
        "MeasDesc_GlobalResolution": tick_s,
    }
    header = b"".join(tag(name, value) for name, value in (tags | more | dict(listed)).items())
    end = struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0)
    body = np.array(records, dtype="<u4").tobytes()
    Path(path).write_bytes(b"PQTTTR\0\0" + b"1.0.00\0\0" + header + end + body)
    return Path(path)


def _with_overflows(records, ticks, bits, overflow):
    wraps = np.diff(np.maximum.accumulate(ticks >> bits), prepend=0)
    return np.insert(records | ticks % 2**bits, np.repeat(np.arange(len(ticks)), wraps), overflow)


def write_t2(path, times_ps, channels, **more):
    records = np.where(channels == SYNC, 1 << 31, channels.astype(np.int64) << 25)
    return write_ptu(path, _with_overflows(records, times_ps, 25, 0xFE000001), **more)


def write_t3(path, times_ps, channels, period_ps, kind=HYDRAHARP_T3, step_ps=1):
    """Each click with the number of the sync before it, and its time since then."""
    syncs, clicks = times_ps[channels == SYNC], times_ps[channels != SYNC]
    inputs = channels[channels != SYNC].astype(np.int64)
    pulses = np.searchsorted(syncs, clicks, side="right") - 1
    since = (clicks - syncs[pulses]) // step_ps
    if kind == PICOHARP_T3:
        records = _with_overflows((inputs + 1) << 28 | since << 16, pulses, 16, 0xF0000000)
    else:
        records = _with_overflows(inputs << 25 | since << 10, pulses, 10, 0xFE000001)
    resolution = {"MeasDesc_Resolution": step_ps * 1e-12}
    return write_ptu(path, records, kind, period_ps * 1e-12, **resolution)


def pulsed_tags(rng, pulses, period_ps, cables_ps, chance=0.05, sync=SYNC):
    """Every sync, and pairs of photons on the channels of `cables_ps`, with jitter and darks."""
    syncs = np.rint(np.arange(pulses) * period_ps).astype(np.int64)
    lit = syncs[40:-40][rng.random(pulses - 80) < chance]
    reached = rng.integers(len(cables_ps) + 1, size=(len(lit), 2))
    times, channels = [syncs], [np.full(pulses, sync)]
    for i, (channel, cable_ps) in enumerate(cables_ps.items()):
        own = lit[(reached == i).any(axis=1)]
        darks = rng.integers(syncs[40], syncs[-40], len(own) // 20)
        times.append(np.append(own + cable_ps + rng.normal(0, 100, len(own)).astype(int), darks))
        channels.append(np.full(len(times[-1]), channel))
    # A last click on the last sync makes the recordings of all kinds end together.
    times, channels = np.concatenate([*times, syncs[-1:]]), np.concatenate([*channels, [channel]])
    order = np.argsort(times, kind="stable")
    return times[order], channels[order]
