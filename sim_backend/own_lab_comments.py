"""The comments in the bench file of `labctl init`, by dotted key. Each lab has only some keys."""

_TRUTH = "Simulation only:"

COMMENTS = {
    "": "A simulated lab. No hardware moves, and time passes on a virtual clock.\n"
    "Put in your own figures, and `labctl plan` shows what they mean. For the real bench, replace "
    "each sim-... driver as bench-hardware.toml shows, and delete what is marked as simulation "
    "only. labctl never sees those values: it has to measure them.",
    "chip.name": "calibrations are stored under it; rename a changed chip",
    "chip.modes": "waveguides; the lists of ports below must fit",
    "chip.specimen": "simulation only: another number is another processor",
    "chip.phase_error_rad": "simulation only: the rms error of each phase that it sets",
    "chip.settle_s": "until the light is steady after a change",
    "chip.layout": '"rectangular", "triangular", "symmetric" or a table\'s file',
    "chip.limits": "These suit the simulated heaters, and could burn real ones. Before you name a "
    "real driver, replace each with the value from your chip's data sheet.",
    "chip.limits.max_voltage_v": "of each heater",
    "chip.limits.max_total_power_mw": "of all heaters together",
    "chip.limits.ramp_step_s": "the pause between the steps of a ramp",
    "heaters.driver": "real: qontrol, xpow or bridge-heaters",
    "heaters.chip": f"{_TRUTH} the true chip. See docs/reference/simulator-keys.md.",
    "heaters.chip.modes": "as under [chip]",
    "heaters.chip.specimen": "another number is another chip from the same foundry",
    "heaters.chip.crosstalk_onto": "heat spreads over the chip's floor plan",
    "heaters.chip.ground_ohm": "the resistance of the heaters' common ground",
    "heaters.chip.thermal_time_s": "the heaters' time constant",
    "heaters.chip.tail_share": "this much of a change follows slowly,",
    "heaters.chip.tail_time_s": "with this time constant",
    "heaters.chip.photon_offset_nm": "the photons' wavelength less the laser's",
    "heaters.chip.port_loss_db": "the mean loss of an input or output",
    "source": "What labctl is told of the photon source.",
    "source.kind": "dot, pair or heralded: corrects for a photon too many",
    "source.inputs": "the chip input of each photon",
    "source.stabilised_path": "the photons share a stabilised path with probe.reference",
    "detector.driver": "real: swabian or tdc1, or a driver of your own",
    "detector.seed": "simulation only",
    "detector.declared": "simulation only: labctl is not told the buckets' figures",
    "detector.buckets": "Bucket A, then B. With `outputs`, each channel watches one output of the "
    "chip. Without, a bucket's light is merged before it is detected.",
    "detector.buckets.thresholds": "The pulse heights in mV that part one photon number from the "
    "next. `labctl pulses` learns them, and the readout.",
    "detector.buckets.readout": "Row k, column n: the chance to read k if n photons were absorbed.",
    "detector.buckets.readout_std": "The error of each of those chances.",
    "detector.truth": f"{_TRUTH} the true detectors, in the order above.",
    "detector.source": f"{_TRUTH} the true source.",
    "detector.source.pulse_rate_hz": "every counting time goes inversely with it",
    "detector.source.g2": "stray photons",
    "detector.source.pair_probability": "P(2 pairs) / P(1 pair)",
    "detector.source.visibility": "of the Hong-Ou-Mandel dip",
    "detector.source.transmission": "a photon's chance of reaching the chip",
    "detector.source.separate_fibres": "the phase of each input wanders",
    "ports": "The outputs that are merged into each bucket. Ports count from 0.",
    "actuators.delay": "A delay stage in the second photon's path, for a [scan] of the "
    "Hong-Ou-Mandel dip. Delete this table if the real bench has none.",
    "actuators.delay.driver": "real: bridge-actuator, or a driver of your own",
    "actuators.delay.limits": "a value outside them is refused before anything moves",
    "actuators.delay.tolerance": "the read-back may be this far from the value asked for",
    "actuators.delay.specimen": "simulation only: another number moves the dip's centre",
    "laser_switch": "The laser's way to the inputs. Without this table, [[meters]] and [probe], "
    "the chip is calibrated with the photons alone.",
    "laser_switch.driver": "real: dicon or polatis",
    "meters.driver": "a power meter on each output; real: n774x or pm100d",
    "meters.seed": "simulation only",
    "probe.inputs": "the switch's position for each input",
    "probe.source_position": "the position that lets the photon source through",
    "probe.reference": "The position that lights all inputs coherently, and the phases that it "
    "gives them. Without it, a state from outside has only its diagonal determined.",
    "calibration.target_error": "it stops when it expects this error in rho_HW",
    "calibration.events": "of each setting that is measured with photons",
    "calibration.exposure_s": "or this long, if that comes first",
}
