"""Which settings a calibration measures, and in which order."""

import numpy as np

from calibration.chip.compiler import compile_buckets, ideal_phases
from calibration.chip.model import ChipModel
from drivers import Wiring
from drivers.interfaces.device import Array

# Random settings drive each heater by up to this many turns.
_TURNS = 1.1
# A tour is planned over this many settings at a time.
_TOUR = 400


def haar_unitaries(count: int, modes: int, rng: np.random.Generator) -> Array:
    """Uniformly random unitaries (count, modes, modes)."""
    q, r = np.linalg.qr(rng.normal(size=(count, modes, modes, 2)) @ [1, 1j])
    return np.asarray(q * np.exp(1j * np.angle(np.diagonal(r, axis1=1, axis2=2)))[:, None])


def in_halves(modes: int) -> Wiring:
    """The usual wiring: light enters the first half, and each half feeds a bucket."""
    half = tuple(range(modes // 2))
    return Wiring(half, (half, tuple(range(len(half), modes))))


def at_random(model: ChipModel, most_mw: Array, count: int, rng: np.random.Generator) -> Array:
    """Powers (count, heaters) that turn each live heater by a random phase."""
    turn_mw = np.minimum(model.power_2pi_mw, 2 * np.median(model.power_2pi_mw[model.live]))
    reach = np.minimum(_TURNS * turn_mw, most_mw) * model.live
    return np.asarray(rng.random((count, len(reach))) * reach)


def spreading(model: ChipModel, most_mw: Array, count: int, rng: np.random.Generator) -> Array:
    """Powers for random unitaries. Unlike random phases, they light the far outputs too."""
    return model.powers_for(ideal_phases(haar_unitaries(count, model.modes, rng)), most_mw)


def like_a_run(
    model: ChipModel, wiring: Wiring, most_mw: Array, count: int, rng: np.random.Generator
) -> Array:
    """Powers that split random modes between the buckets, compiled for little heat as a run's are.

    A model errs more there than among random settings, unless it has been fitted to some.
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
    """An order of `drives` (settings, heaters) with short ramps: always the nearest one next.

    A ramp takes as long as the heater that has the furthest to go.
    """
    order: list[int] = []
    last = np.zeros(drives.shape[1])
    for start in range(0, len(drives), _TOUR):
        waiting = list(range(start, min(start + _TOUR, len(drives))))
        while waiting:
            order.append(waiting.pop(int(np.abs(drives[waiting] - last).max(axis=1).argmin())))
            last = drives[order[-1]]
    return order
