"""Which of a calibration's stored values were measured.

A chip model has a number for every part, since light must be propagated through all of them. Where
the light showed nothing, that number is a default, or the mean of the other parts. Each function
here gives the values with NaN in those places.
"""

import numpy as np

from calibration.chip.model import ChipModel
from calibration.record import Calibration
from labctl.physics.fock import Array

# The first words of the problem that a calibration has if it could not measure the detectors.
_NO_DETECTORS = "The detectors were not calibrated"


def rests_on_table(calibration: Calibration) -> bool:
    """Whether it is a heater table, or was adjusted from one. Only a full fit has losses."""
    return calibration.processor is None and calibration.model.cell_loss_db == 0


def resistances_ohm(stored: Array, held: list[int]) -> Array:
    """The `stored` resistances (shifters,), of which those in `held` stay off.

    A heater that is absent, open or shorted is stored with the median of the others.
    """
    is_filler = np.isin(np.arange(len(stored)), held) & (stored == np.median(stored))
    return np.where(is_filler, np.nan, stored)


def of_live_heaters(model: ChipModel, values: Array) -> Array:
    """`values` (shifters,) that only light can give, such as the offsets or the powers for 2 pi."""
    return np.where(model.live, values, np.nan)


def stored_coupling_percent(model: ChipModel) -> Array:
    """The light that crosses each coupler in the model: 100 sin^2(pi/4 + coupler_rad)."""
    return np.asarray(100 * np.sin(np.pi / 4 + model.coupler_rad) ** 2)


def coupling_percent(calibration: Calibration) -> Array:
    """The light that crosses each coupler. A heater table leaves them all at exactly 50 %."""
    model = calibration.model
    is_seen = _in_scanned_cell(model) & (model.coupler_rad != 0)
    if model.sight is not None:
        is_seen &= _lit(model, model.sight.inputs) & _between_groups(model, model.sight.outputs)
    elif rests_on_table(calibration):
        is_seen &= _lit(model, calibration.photon_inputs)
    return np.where(is_seen, stored_coupling_percent(model), np.nan)


def _in_scanned_cell(model: ChipModel) -> Array:
    """A mask of the couplers. A cell's two cannot be told apart if its inner heaters stay off."""
    layout = model.layout
    inner_cells = layout.cell_of_coupler[layout.gauge.segments[layout.is_inner] // 2]
    stuck = np.setdiff1d(inner_cells, inner_cells[model.live[layout.is_inner]])
    return np.asarray(~np.isin(layout.cell_of_coupler, stuck))


def _lit(model: ChipModel, inputs: list[int]) -> Array:
    """A mask of the couplers that light from those `inputs` can reach."""
    has_light = np.isin(np.arange(model.modes), inputs)
    reached = []
    for _, guide in model.layout.couplers:
        has_light[guide : guide + 2] = has_light[guide : guide + 2].any()
        reached.append(has_light[guide])
    return np.array(reached)


def _between_groups(model: ChipModel, groups: list[list[int]]) -> Array:
    """A mask of the couplers whose light can end in different `groups` of merged outputs."""
    group_of = {port: group for group, ports in enumerate(groups) for port in ports}
    ends = [{group_of.get(port)} for port in range(model.modes)]
    matters = []
    for _, guide in reversed(model.layout.couplers):
        ends[guide] = ends[guide + 1] = ends[guide] | ends[guide + 1]
        matters.append(len(ends[guide]) > 1)
    return np.array(matters[::-1])


def stored_crosstalk_percent(model: ChipModel) -> Array:
    """The phase that heater j puts on heater i's waveguide, relative to that on its own.

    C_ij = 100 (R_ij / R_jj - delta_ij),   R = `rad_per_mw` (heaters, heaters)
    """
    heaters = len(model.layout.heaters)
    response = model.rad_per_mw[:heaters, :heaters]
    return np.asarray(100 * (response / np.diag(response) - np.eye(heaters)))


def crosstalk_percent(model: ChipModel) -> Array:
    """The crosstalk between live heaters. The diagonal is NaN, as is all of a heater table's."""
    if not model.has_crosstalk:
        # That of a large chip would take 130 MB.
        return np.broadcast_to(np.nan, (len(model.layout.heaters),) * 2)
    values = stored_crosstalk_percent(model)
    live = model.live[: len(values)]
    return np.where(np.outer(live, live) & (values != 0), values, np.nan)


def port_losses_db(calibration: Calibration) -> tuple[Array, Array]:
    """The loss of each input and of each output, over the best one that it was compared with.

    Photons cannot tell an input's loss from their own brightness, nor an output's from its
    detector's efficiency. They compare only the outputs within a merged bucket, and only on a
    processor: the last cells of a heater chip mix those outputs in a way that stays unknown.
    """
    model, processor = calibration.model, calibration.processor
    sight = processor.seen if processor else model.sight
    if sight is None and not rests_on_table(calibration):
        return model.input_loss_db, model.output_loss_db
    inputs, outputs = np.full((2, model.modes), np.nan)
    for ports in sight.outputs if sight and processor else ():
        if len(ports) > 1:
            outputs[ports] = model.output_loss_db[ports] - model.output_loss_db[ports].min()
    return inputs, outputs


def has_earlier_detectors(calibration: Calibration) -> bool:
    """Whether the detectors were not measured this time, so that any values are earlier ones."""
    was_left_out = bool(calibration.instruments) and "detector" not in calibration.instruments
    return was_left_out or any(each.startswith(_NO_DETECTORS) for each in calibration.problems)
