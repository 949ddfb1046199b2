"""Exact bytes: scripted replies, and transcripts recorded from real Qontrol modules."""

import json
from contextlib import contextmanager

import numpy as np
import pytest

from drivers import InstrumentFault, SerialConfig, SerialLink, VisaConfig, VisaLink
from drivers.instruments.qontrol import Qontrol, QontrolConfig, single_frame, vector_frame
from sim_backend.emulators.qontrol import QontrolEmulator
from sim_backend.emulators.server import Emulator, Faults, Server
from tests.support.builders import outside
from tests.support.virtual_time import quick_reconnections


class Scripted(Emulator):
    def __init__(self, replies):
        self.replies = replies

    def take(self, buffer):
        if buffer[:1] < b"\x80":
            return super().take(buffer)
        return QontrolEmulator.take(self, buffer)

    def answer(self, command):
        queue = self.replies[command]
        yield queue.pop(0) if len(queue) > 1 else queue[0]


@contextmanager
def serving(replies):
    server = Server(Scripted(replies), Faults({}, 0, late_s=0.75))
    try:
        yield server
    finally:
        server.close()


@pytest.fixture(params=["serial", "visa"])
def connect(request):
    links = []

    def connect(server):
        if request.param == "serial":
            links.append(SerialLink(SerialConfig(port=server.port, timeout_s=0.5)))
        else:
            links.append(VisaLink(VisaConfig(resource=server.resource, timeout_s=0.5)))
        links[-1].open()
        return links[-1]

    with quick_reconnections():
        yield connect
        for link in links:
            link.close()


def test_padded_replies_parse(connect):
    with serving({b"N?": [b"123\n\0\0", b"123\r\n"]}) as server:
        link = connect(server)
        assert [link.number(link.query("N?")) for _ in range(2)] == [123, 123]


@pytest.mark.parametrize("reply", [b"", b"\n", b"12", b"1\xff3\n", b"1_0\n", b"1e999\n"])
def test_empty_cut_and_garbled_replies_are_faults(connect, reply):
    with serving({b"N?": [reply]}) as server, pytest.raises(InstrumentFault):
        link = connect(server)
        link.number(link.query("N?"))


def test_a_late_reply_never_answers_the_next_query(connect):
    with serving({b"N?": [b"111\n", b"222\n"], b"*IDN?": [b"counter\n"]}) as server:
        link = connect(server)
        server.faults.inject("late")
        with pytest.raises(InstrumentFault):
            link.query("N?")
        link.synchronise("*IDN?", "counter")
        assert link.query("N?") == "222"


def test_a_command_cannot_smuggle_another(connect):
    with serving({}) as server, pytest.raises(ValueError, match="one line"):
        connect(server).send("V0=1\nV1=12")


def transcript(name):
    data = json.loads(outside(f"data/qontrol_transcripts/{name}.json").read_text())["data"]
    if isinstance(data, dict):
        data = [{"cmd": c, "encoding": "ascii", "entries": e} for c, e in data.items()]
    found = {}
    for item in data:
        binary = item["encoding"] == "binary"
        command = bytes.fromhex(item["cmd"]) if binary else item["cmd"].strip().encode()
        lines = [np.atleast_1d(entry.get("data", [])) for entry in item["entries"]]
        found[command] = ["".join(x.rstrip("\n") + "\n" for x in xs).encode() for xs in lines]
    return found


@pytest.fixture
def recorded():
    replies = transcript("test_error") | transcript("two_q8iv_4") | transcript("two_q8iv_5")
    with serving(replies) as server:
        source = Qontrol(QontrolConfig(port=server.port))
        source.open()
        yield source, replies
        source.close()


def test_the_recorded_chain_is_identified_read_and_written(recorded):
    source, replies = recorded
    assert source.identify() == "Q8iv-0001, Q8iv-****"
    assert (source.outputs, source.full_scale) == (16, (12, 24))
    volts, milliamperes = source.read(np.array([0, 1]))
    assert (volts.tolist(), milliamperes.tolist()) == ([0.2077, 0.2055], [-0.0036, 0.0002])
    frame = next(command for command in replies if command[0] == 0x82)
    codes = np.frombuffer(frame[7:], ">u2")
    assert vector_frame(0, 0, codes.tolist()) == frame
    frame = next(command for command in replies if command[:5] == b"\x81\0\0\0\0")
    source.write(np.array([0]), (np.frombuffer(frame[5:], ">u2") + 0.5) * 12 / 65535)
    source.check()


@pytest.mark.slow
def test_every_recorded_error_surfaces_and_the_driver_recovers(recorded):
    source, replies = recorded
    shapes = {
        tuple(line[:3] for line in reply.splitlines()): reply
        for queue in replies.values()
        for reply in queue
        if any(line[:1] == b"E" and line[3:4] == b":" for line in reply.splitlines())
        and all(line[:1] in b"EO" for line in reply.splitlines())
    }
    assert len(shapes) >= 8
    for reply in shapes.values():
        replies[single_frame(0, 0, 0)] = [reply]
        with pytest.raises(InstrumentFault, match=r"reports E\d\d"):
            source.write(np.array([0]), np.array([0.0]))
            source.check()
        source.open()
    assert source.read(np.array([0]))[0] == 0.2077
