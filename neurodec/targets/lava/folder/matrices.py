"""Sparse weight matrices, for Lava's Sparse processes."""

import numpy as np
from scipy.sparse import csr_matrix

Pair = tuple[int, int]


def diagonal(weight: np.ndarray) -> csr_matrix:
    """One synapse from each input to the output of the same index."""
    present = np.flatnonzero(weight)
    return csr_matrix((weight[present], (present, present)), shape=(len(weight), len(weight)))


def convolution(
    weight: np.ndarray,
    input_shape: tuple[int, int, int],
    output_shape: tuple[int, int, int],
    stride: Pair,
    padding: Pair,
    dilation: Pair,
) -> csr_matrix:
    """A cross-correlation of flat (channels, height, width) vectors.

    The weight is (outputs, inputs / groups, height, width). `padding` is that at the top and left.
    """
    (channels, height, width), (outputs, rows, columns) = input_shape, output_shape
    output, within, tap_row, tap_column = (axis[:, None, None] for axis in np.nonzero(weight))
    channel = output // (outputs * weight.shape[1] // channels) * weight.shape[1] + within
    row = np.arange(rows)[:, None] * stride[0] + tap_row * dilation[0] - padding[0]
    column = np.arange(columns) * stride[1] + tap_column * dilation[1] - padding[1]
    inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
    sources = ((channel * height + row) * width + column)[inside]
    targets = (output * rows * columns + np.arange(rows * columns).reshape(rows, columns))[inside]
    values = np.broadcast_to(weight[output, within, tap_row, tap_column], inside.shape)[inside]
    shape = (outputs * rows * columns, channels * height * width)
    return csr_matrix((values, (targets, sources)), shape=shape)


def delayed(weights: np.ndarray | csr_matrix, steps: np.ndarray | int) -> dict[str, object]:
    """The arguments of DelayDense or DelaySparse that hold each output back by its `steps`."""
    steps = np.broadcast_to(steps, weights.shape[:1]).astype(int)
    if isinstance(weights, np.ndarray):
        delays = np.repeat(steps[:, None], weights.shape[1], axis=1)
    else:
        each = np.repeat(steps, np.diff(weights.indptr))
        delays = csr_matrix((each, weights.indices.copy(), weights.indptr.copy()), weights.shape)
    return {"weights": weights, "delays": delays, "max_delay": int(steps.max())}
