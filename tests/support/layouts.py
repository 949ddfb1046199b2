"""Layouts that no name gives, and a plain multiplication of their elements to check against."""

import numpy as np

from calibration.mesh.layout import Layout
from calibration.mesh.named import NAMES, named_layout


def irregular(modes=6):
    """A universal mesh in no regular order, whose cells have their heaters in three ways.

    It is an insertion sort from the middle outwards. A cell has both its heaters on the upper
    waveguide, both on the lower one, or one before it and one on each inner arm.
    """
    guides, top, bottom = [], modes // 2, modes // 2
    while bottom - top < modes - 1:
        if top > 0 and (bottom == modes - 1 or (bottom - top) % 2 == 0):
            top -= 1
            guides += range(top, bottom)
        else:
            bottom += 1
            guides += range(bottom - 1, top - 1, -1)
    heaters, couplers, free = [], [], [0] * modes
    for cell, guide in enumerate(guides):
        step = max(free[guide : guide + 2])
        free[guide : guide + 2] = step + 2, step + 2
        arms = [[(0, 0), (1, 0)], [(0, 1), (1, 1)], [(0, 0), (1, 0), (1, 1)]][cell % 3]
        heaters += [(step + along, guide + arm) for along, arm in arms]
        couplers += [(step, guide), (step + 1, guide)]
    return Layout(modes, tuple(heaters), tuple(couplers))


def random_layout(seed):
    """Couplers and heaters anywhere, so with lone couplers, bare loops and idle heaters."""
    rng = np.random.default_rng(seed)
    modes, steps = int(rng.integers(2, 7)), int(rng.integers(2, 12))
    couplers = []
    for step in range(steps):
        guide = int(rng.integers(min(2, modes - 1)))
        while guide < modes - 1:
            couplers.append((2 * step, guide))
            guide += int(rng.integers(2, 4))
    places = [(step, guide) for step in range(2 * steps) for guide in range(modes)]
    chosen = rng.permutation(len(places))[: rng.integers(1, len(places))]
    return Layout(modes, tuple(places[i] for i in chosen), tuple(couplers))


def universal_layouts(modes):
    return [*(named_layout(name, modes) for name in NAMES), irregular(modes)]


def rows_of(layout):
    """The rows of its table, with the channels in the order of its heaters."""
    rows = [
        {"step": step, "element": "heater", "waveguide": guide, "channel": channel}
        for channel, (step, guide) in enumerate(layout.heaters)
    ]
    rows += [{"step": s, "element": "coupler", "waveguide": guide} for s, guide in layout.couplers]
    return sorted(rows, key=lambda row: row["step"])


def multiplied_out(layout, phases):
    """The matrix of 50:50 couplers, with `phases` a dictionary from places to angles."""
    matrix = np.eye(layout.modes, dtype=complex)
    elements = [(*place, angle) for place, angle in phases.items()]
    elements += [(step + 0.5, guide, None) for step, guide in layout.couplers]
    for _, guide, angle in sorted(elements, key=lambda element: element[0]):
        if angle is None:
            matrix[guide : guide + 2] = [[1, 1j], [1j, 1]] @ matrix[guide : guide + 2] / np.sqrt(2)
        else:
            matrix[guide] *= np.exp(1j * angle)
    return matrix


def with_scattered_channels(rows, lowest=0):
    """The same rows, with the heaters' channels in no order and with gaps."""
    channels = (lowest + np.random.default_rng(0).permutation(len(rows))).tolist()
    paired = zip(rows, channels, strict=True)
    return [row | {"channel": channel} if "channel" in row else row for row, channel in paired]
