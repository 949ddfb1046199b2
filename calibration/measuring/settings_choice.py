"""Which settings a calibration measures, and in which order."""

import numpy as np

from calibration.chip.compiler import compile_buckets
from calibration.chip.model import ChipModel
from calibration.chip.undriven import starting_phases
from drivers import Wiring
from drivers.interfaces.device import Array

# Random settings drive each heater by up to this many turns (2 pi). A little over one covers every
# phase even if the gain is overestimated; more only adds heat.
_TURNS = 1.1
# Settings are ordered in groups of this size, because the work grows with its square.
_TOUR = 400


def haar_unitaries(count: int, modes: int, rng: np.random.Generator) -> Array:
    """`count` Haar-random unitaries of size `modes`, drawn with `rng`.

    Each is Q diag(R_jj / |R_jj|), from the QR decomposition of a complex Gaussian matrix.
    """
    q, r = np.linalg.qr(rng.normal(size=(count, modes, modes, 2)) @ [1, 1j])
    return np.asarray(q * np.exp(1j * np.angle(np.diagonal(r, axis1=1, axis2=2)))[:, None])


def two_bucket_wiring(modes: int) -> Wiring:
    """The usual wiring: light enters the first half, and each half feeds a bucket."""
    half = tuple(range(modes // 2))
    return Wiring(half, (half, tuple(range(len(half), modes))))


def random_phase_settings(
    model: ChipModel, most_mw: Array, count: int, rng: np.random.Generator
) -> Array:
    """Powers (count, heaters) that give each live heater of `model` a uniformly random phase.

    `rng` draws `count` settings, within each heater's limit `most_mw`.
    """
    turn_mw = np.minimum(model.power_2pi_mw, 2 * np.median(model.power_2pi_mw[model.live]))
    reach = np.minimum(_TURNS * turn_mw, most_mw) * model.live
    return np.asarray(rng.random((count, len(reach))) * reach)


def haar_settings(model: ChipModel, most_mw: Array, count: int, rng: np.random.Generator) -> Array:
    """Powers for Haar-random unitaries. Unlike random phases, they light the far outputs too.

    `rng` draws `count` settings for `model`, within each heater's limit `most_mw`.
    """
    unitaries = haar_unitaries(count, model.modes, rng)
    return model.powers_for(starting_phases(model, unitaries, rng), most_mw)


def run_like_settings(
    model: ChipModel, wiring: Wiring, most_mw: Array, count: int, rng: np.random.Generator
) -> Array:
    """Powers (count, heaters) that resemble a run's: compiled for the buckets, with little heat.

    Each setting splits the modes of a random basis between the buckets, in random shares. A model
    is less accurate at such settings than at random ones, unless it has been fitted to some.

    Args:
        model, wiring, most_mw: As for `compile_buckets`.
        count, rng: The number of settings, and the generator that draws them.
    """
    modes, lit = model.modes, len(wiring.inputs)
    shares = rng.dirichlet([0.5] * len(wiring.buckets), size=(count, 1, lit))
    columns = haar_unitaries(count, modes, rng)
    columns[..., :lit] = 0
    for b, ports in enumerate(map(list, wiring.buckets)):
        directions = haar_unitaries(count, max(len(ports), lit), rng)[:, : len(ports), :lit]
        columns[:, ports, :lit] = directions * np.sqrt(shares[..., b])
    unitaries = np.linalg.qr(columns)[0]
    unitaries[..., :lit] = unitaries[..., :lit] @ haar_unitaries(count, lit, rng)
    order = [*wiring.inputs, *(port for port in range(modes) if port not in wiring.inputs)]
    targets = unitaries[..., np.argsort(order)]
    return compile_buckets(model, targets, wiring, most_mw, np.inf, quickly=True).power_mw


def shortest_order(drives: Array) -> list[int]:
    """An order of `drives` (settings, heaters) with short ramps, by the nearest-neighbour rule.

    The distance is the largest change of any heater, because that sets the length of a ramp.
    """
    order: list[int] = []
    last = np.zeros(drives.shape[1])
    for start in range(0, len(drives), _TOUR):
        waiting = list(range(start, min(start + _TOUR, len(drives))))
        while waiting:
            distances = np.abs(drives[waiting] - last).max(axis=1)
            order.append(waiting.pop(int(distances.argmin())))
            last = drives[order[-1]]
    return order
