"""How large each layer's values get, in real units."""

from dataclasses import astuple, dataclass, field

import numpy as np

from neurodec.compiler.program import Layer, Neurons, Program, Synapses

HEADROOM = 2  # every layer holds at least this multiple of its expected range
_ROOMY_INPUT = 16  # where it costs no precision, there is room for input this many times larger

# For how many steps input is taken to pile up in a state that hardly decays. A spiking neuron
# piles up inhibition only, and loses little when that saturates.
_SPIKING_STEPS, _INTEGRATOR_STEPS = 32, 1024


@dataclass
class Range:
    """The largest magnitudes in one layer."""

    total: float = 0.0  # of the bias plus all synapses
    current: float = 0.0
    voltage: float = 0.0
    output: float = 0.0

    def times(self, factor: float) -> "Range":
        return Range(*(factor * value for value in astuple(self)))


@dataclass
class Activity:
    """What the float network did on calibration data."""

    ranges: list[Range]
    whole_input: bool = True
    # By source layer: the second moments of its smoothed output, in runs of BLOCK elements.
    moments: dict[int, list[np.ndarray]] = field(default_factory=dict)


def expected_ranges(program: Program, activity: Activity | None) -> list[Range]:
    """Observed, or estimated for a layer that calibration data never reached."""
    if activity is None:
        return _propagated(program, 1.0, worst=False)
    estimated = _propagated(program, activity.ranges[0].output or 1.0, worst=False)
    return [
        seen if seen.total else guess
        for seen, guess in zip(activity.ranges, estimated, strict=True)
    ]


def worst_ranges(program: Program, input_peak: float) -> list[Range]:
    """With every synapse pushing the same way at every step."""
    return _propagated(program, _ROOMY_INPUT * input_peak, worst=True)


def _propagated(program: Program, input_peak: float, worst: bool) -> list[Range]:
    ranges = [Range(output=float(layer.spiking)) for layer in program.layers]
    ranges[0] = Range(total=input_peak, output=input_peak)
    gains = [[_gain(group, worst) for group in layer.synapses] for layer in program.layers]
    for _ in range(3):  # so that values which come back over recurrent synapses count
        for index, layer in enumerate(program.layers[1:], start=1):
            total = np.zeros(layer.size) if layer.bias is None else np.abs(layer.bias, dtype=float)
            for synapses, gain in zip(layer.synapses, gains[index], strict=True):
                total += np.repeat(gain, layer.size // len(gain)) * ranges[synapses.source].output
            ranges[index] = _filtered(layer, total, worst)
    return ranges


def _gain(synapses: Synapses, worst: bool) -> np.ndarray:
    """The size of each row's sum, for inputs of at most 1."""
    rows = synapses.weight.reshape(len(synapses.weight), -1)
    aligned = np.abs(rows).sum(axis=1, dtype=float)
    if worst:
        return aligned
    # A quarter of the inputs on at random: the mean, plus four and a half standard deviations.
    spread = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=float))
    return np.minimum(aligned, np.abs(rows.sum(axis=1, dtype=float)) / 4 + 2 * spread)


def _filtered(layer: Layer, total: np.ndarray, worst: bool) -> Range:
    if not isinstance(neurons := layer.dynamics, Neurons):
        return Range(total=float(total.max()), output=float(total.max()))
    steps = _SPIKING_STEPS if layer.spiking and not worst else _INTEGRATOR_STEPS
    current = total / np.maximum(1 - neurons.current_decay, 1 / _INTEGRATOR_STEPS)
    voltage = (current + np.abs(neurons.drive)) / np.maximum(1 - neurons.voltage_decay, 1 / steps)
    current_peak = float((current + np.abs(neurons.initial_current)).max())
    voltage_peak = max(float((voltage + np.abs(neurons.initial_voltage)).max()), current_peak)
    output = 1.0 if layer.spiking else voltage_peak
    return Range(float(total.max()), current_peak, voltage_peak, output)
