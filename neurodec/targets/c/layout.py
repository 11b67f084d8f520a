"""How generated C stores a layer, and the weights and tables arranged to match."""

from dataclasses import dataclass

import numpy as np

from neurodec.compiler.program import Conv, Layer

WIDEST_VECTOR = 16  # values; vectorised arrays are padded to whole vectors of this width
OUTSIDE = 1 << 30  # the target of a tap that falls outside the output
_FEWEST_PADDED_CHANNELS = 4  # padding fewer would cost more than vectors gain


def round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


@dataclass(frozen=True)
class Layout:
    """Channel c at position p is element p * stride + c. Padding stays zero and never fires."""

    channels: int
    positions: int
    stride: int
    size: int

    @property
    def flat(self) -> bool:
        return self.positions == 1

    @property
    def places(self) -> np.ndarray:
        """Where each element of the model's own order is stored."""
        return (np.arange(self.channels)[:, None] + np.arange(self.positions) * self.stride).ravel()

    def stored(self, values: np.ndarray) -> np.ndarray:
        arranged = np.zeros(self.size, values.dtype)
        arranged[self.places] = values
        return arranged

    @property
    def literal(self) -> str:
        return f"{{{self.positions}, {self.stride}}}"


def layout_of(layer: Layer, padding: int, earlier: list[Layout]) -> Layout:
    """Channels last under a convolution; else that of an element-wise source; else flat."""
    for synapses in layer.synapses:
        if isinstance(synapses, Conv):
            return conv_layout(synapses, padding)
    for synapses in layer.synapses:
        if synapses.weight.ndim == 1 and synapses.source < len(earlier):
            return earlier[synapses.source]
    size = round_up(layer.size, padding)
    return Layout(layer.size, 1, size, size)


def conv_layout(conv: Conv, padding: int) -> Layout:
    channels, height, width = conv.output_shape
    positions = height * width
    padded = channels >= _FEWEST_PADDED_CHANNELS or positions == 1
    stride = round_up(channels, padding) if padded else channels
    return Layout(channels, positions, stride, round_up(positions * stride, padding))


def dense_rows(weight: np.ndarray, source: Layout, target: Layout) -> np.ndarray:
    """[stored input][stored output]: all that one event adds is one contiguous row."""
    rows = np.zeros((source.size, target.size), weight.dtype)
    if source.flat and target.flat:
        rows[: source.channels, : target.channels] = weight.T
    else:
        rows[np.ix_(source.places, target.places)] = weight.T
    return rows


@dataclass(frozen=True)
class Axis:
    """One axis of a convolution, seen from the input: the runtime's `nd_axis`."""

    length: int
    padding: int
    stride: int
    kernel_entries: np.ndarray  # [phase][tap]; -1 where a phase has fewer taps
    targets: np.ndarray  # [input coordinate][tap]


def conv_axis(conv: Conv, axis: int, element_step: int) -> Axis:
    length, stride, padding = conv.input_shape[1 + axis], conv.stride[axis], conv.padding[axis][0]
    offsets = np.arange(conv.weight.shape[2 + axis]) * conv.dilation[axis]
    # No coordinate has a phase beyond these, however long the stride is.
    phases = min(stride, length + padding)
    met = [np.flatnonzero(offsets % stride == phase)[::-1] for phase in range(phases)]
    entries = np.full((phases, max(map(len, met))), -1)
    for row, found in zip(entries, met, strict=True):
        row[: len(found)] = found
    padded = np.arange(length) + padding
    entry = entries[padded % stride]
    output = (padded[:, None] - offsets[entry]) // stride
    inside = (entry >= 0) & (output >= 0) & (output < conv.output_shape[1 + axis])
    targets = np.where(inside, output * element_step, OUTSIDE).astype(np.uint32)
    return Axis(length, padding, phases, entries, targets)


def conv_rows(conv: Conv, weight: np.ndarray, rows: Axis, columns: Axis, width: int) -> np.ndarray:
    """[row phase][column phase][input channel][row tap][column tap][output channel in a group]."""
    outputs, inputs, height, across = weight.shape
    per_group = outputs // conv.groups
    grouped = weight.reshape(conv.groups, per_group, inputs, height, across)
    by_input = grouped.transpose(0, 2, 3, 4, 1).reshape(-1, height, across, per_group)
    padded = np.pad(by_input, ((0, 0), (0, 1), (0, 1), (0, width - per_group)))  # entry -1 is zero
    taps = padded[:, rows.kernel_entries][:, :, :, columns.kernel_entries]
    return taps.transpose(1, 3, 0, 2, 4, 5)
