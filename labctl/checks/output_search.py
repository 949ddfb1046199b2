"""Finding which of the chip's outputs each detector watches, by routing light to each in turn.

A "turn" lights one set of outputs, as many as there are lit inputs.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from calibration.chip.targets import targets_for
from drivers import Counts, Exposure, Setting, Wiring
from drivers.detection import Bucket, channels_of
from drivers.tags.checks import Remark
from labctl.bench.bench import Bench
from labctl.physics.detection import clicks_by_bucket, clicks_by_channel
from labctl.physics.fock import Array
from labctl.safety.connection import Connection

# The exposure at each setting. It is short, as there is one for each output and each lit input.
_COUNT_S = 0.2
# The random designs that are compared. More give a better conditioned fit, for an SVD each.
_DESIGN_DRAWS = 200
# A detector watches the outputs that give it over this share of what its best one gives. Lower
# would accept leaked light; higher would miss lossy outputs.
_WATCHED_SHARE = 0.4
# A detector's clicks must vary by this many standard deviations, which shot noise hardly does.
_MIN_SIGMAS = 6
_OTHER_KEYS = ". Keep each detector's kind, thresholds and readout with its channels"


def routed_settings(bench: Bench, wiring: Wiring, photons: int) -> tuple[list[int], list[Setting]]:
    """The outputs of `bench` that can be lit, and settings that send each lit input to one.

    The lit inputs are those of `wiring` that the source feeds with `photons` photons. Within a turn
    they go through the turn's outputs cyclically, so the state of the light does not matter.
    """
    chip = bench.chip
    inputs = list(wiring.inputs[: len(bench.file.source.pattern(photons)) or None])
    outputs = chip.calibration_hooks.routable_outputs(chip.modes)
    unlit = [port for port in range(chip.modes) if port not in inputs]
    unitaries = []
    for lit in np.array(outputs)[_lighting_design(len(outputs), len(inputs))].tolist():
        dark = [port for port in range(chip.modes) if port not in lit]
        for shift in range(len(inputs)):
            unitaries.append(np.zeros((chip.modes, chip.modes)))
            unitaries[-1][lit[shift:] + lit[:shift] + dark, inputs + unlit] = 1
    with bench.blamed():
        bench.detector.require_thresholds()
        single = Wiring(tuple(inputs), tuple((port,) for port in outputs))
        settings = chip.compile_unitaries(targets_for(np.array(unitaries)), single)
    return outputs, [
        replace(setting, transfer=unitary[:, inputs]) if setting.transfer is None else setting
        for setting, unitary in zip(settings, unitaries, strict=True)
    ]


def _lighting_design(outputs: int, photons: int) -> Array:
    """The outputs that each turn lights, (outputs, photons). Turn i lights i and random others.

    Of the random designs, this takes the one whose incidence matrix (turns, outputs) has the
    largest least singular value (E-optimality), so that the outputs are best told apart.
    """
    rng = np.random.default_rng([14, outputs, photons])
    turns, own = [], np.arange(outputs)[:, None]
    for _ in range(_DESIGN_DRAWS):
        others = 1 + np.argsort(rng.random((outputs, outputs - 1)))[:, : photons - 1]
        turns.append(np.hstack([own, (own + others) % outputs]))
    return max(turns, key=lambda lit: np.linalg.svd(np.eye(outputs)[lit].sum(axis=1))[1][-1])


def watched_outputs(
    connection: Connection, outputs: list[int], settings: list[Setting], photons: int
) -> list[list[int]]:
    """The outputs that each channel sees; or each bucket, if the detector reports no channels.

    It counts `photons` on the open `connection`, at the `outputs` and `settings` that
    `routed_settings` gives.
    """
    buckets = connection.bench.detector.describe_buckets()
    clicks, light = [], []
    for number, setting in enumerate(settings):

        def measure(setting: Setting = setting, seed: int = number) -> Counts:
            connection.apply(setting)
            counts = connection.count(Exposure(photons, _COUNT_S, seed=(seed,)))
            connection.bench.chip.verify()
            return counts

        clicks.append(_singles(connection.attempt(measure, "routing the light"), buckets))
        assert setting.transfer is not None
        light.append(np.sum(np.abs(setting.transfer[outputs]) ** 2, axis=1))
    turns = len(outputs), len(settings) // len(outputs), -1
    by_turn = np.reshape(light, turns).sum(axis=1)
    return [_fit_outputs(outputs, by_turn, own) for own in np.reshape(clicks, turns).sum(axis=1).T]


def _singles(counts: Counts, buckets: tuple[Bucket, ...]) -> Array:
    if counts.patterns is not None and (channels := channels_of(buckets)):
        # A rise-time channel has several bits, and each of its readings sets the first.
        numbers = [channel.number for channel in channels]
        first_bits = [numbers.index(number) for number in dict.fromkeys(numbers)]
        return np.asarray(clicks_by_channel(counts.patterns, len(channels))[first_bits])
    return clicks_by_bucket(counts.histogram, len(buckets))


def _fit_outputs(outputs: list[int], light: Array, clicks: Array) -> list[int]:
    """The outputs whose `light` (turns, outputs) explains one detector's `clicks` (turns,).

        response = argmin |light @ r - clicks| over r >= 0   (non-negative least squares)

    There are none if the clicks vary only by shot noise, which is at most sqrt(2 max(clicks)) for
    the difference of two turns.
    """
    if np.ptp(clicks) <= _MIN_SIGMAS * np.sqrt(2 * clicks.max()):
        return []
    response = nnls(light, clicks.astype(float))[0]
    # Dark counts look like the same light from every output.
    response -= response.min()
    return [outputs[i] for i in np.flatnonzero(response > _WATCHED_SHARE * response.max())]


def proposal(watched: list[list[int]], buckets: tuple[Bucket, ...], wiring: Wiring) -> Remark:
    """Whether the file's `buckets` and `wiring` agree with `watched`, and if not, what to write."""
    numbers = [list(dict.fromkeys(c.number for c in bucket.channels or ())) for bucket in buckets]
    channels = [number for own in numbers for number in own]
    if len(watched) != len(channels):
        return _for_buckets(watched, wiring)
    seen = dict(zip(channels, watched, strict=True))
    stated = {
        channel.number: sorted(ports) if channel.output is None else [channel.output]
        for bucket, ports in zip(buckets, wiring.buckets, strict=True)
        for channel in bucket.channels or ()
    }
    summary = "; ".join(f"channel {c} sees {_in_words(outputs)}" for c, outputs in seen.items())
    if seen == stated:
        return Remark(False, f"{summary}. The bench file agrees")
    if not all(seen.values()):
        return Remark(True, f"{summary}. Check the source, and the fibres of those that see none")
    kept = "" if all(bucket.detectors for bucket in buckets) else _OTHER_KEYS
    if all(len(outputs) == 1 for outputs in seen.values()):
        tables = [
            f"{{ channels = {own}, outputs = {[seen[c][0] for c in own]} }}" for own in numbers
        ]
        advice = f"Under [detector], write buckets = [{', '.join(tables)}]"
        return Remark(True, f"{summary}. {advice}{kept}")
    groups = list(map(list, dict.fromkeys(map(tuple, seen.values()))))
    if len(groups) != 2 or set(groups[0]) & set(groups[1]):
        return Remark(True, f"{summary}. That is neither one output each, nor two merged buckets")
    groups.sort(key=lambda ports: -len(set(ports) & set(wiring.buckets[0])))
    tables = [f"{{ channels = {[c for c in seen if seen[c] == ports]} }}" for ports in groups]
    advice = f"Under [detector], write buckets = [{', '.join(tables)}]"
    if groups != [sorted(ports) for ports in wiring.buckets]:
        advice += f", and under [ports], bucket_a = {groups[0]} and bucket_b = {groups[1]}"
    return Remark(True, f"{summary}. {advice}{kept}")


def _for_buckets(watched: list[list[int]], wiring: Wiring) -> Remark:
    summary = "; ".join(f"bucket {i + 1} sees {_in_words(each)}" for i, each in enumerate(watched))
    if watched == [sorted(ports) for ports in wiring.buckets]:
        return Remark(False, f"{summary}. The bench file agrees")
    if not all(watched):
        return Remark(True, f"{summary}. Check the source, and the fibres of those that see none")
    if len(watched) == 2:
        return Remark(
            True,
            f"{summary}. Under [ports], write bucket_a = {watched[0]} and bucket_b = {watched[1]}",
        )
    return Remark(
        True, f"{summary}. Under [ports], write detectors = {[each[0] for each in watched]}"
    )


def _in_words(outputs: list[int]) -> str:
    if len(outputs) == 1:
        return f"output {outputs[0]}"
    return f"outputs {outputs}" if outputs else "no output"
