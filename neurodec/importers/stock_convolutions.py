"""Convolutions in a form that nir.read accepts, and the way back from it.

NIR 1.0.8 works out wrong shapes for groups and for oblong kernels, and then rejects the file.
Zeros in the weight give the same convolution with one group and a square kernel.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neurodec.importers.graph import Node


@dataclass(frozen=True)
class StockForm:
    node: Node
    undo: dict[str, Any]  # for the metadata
    crop: Node | None = None  # follows it, where the square kernel gives a larger output


def stock_form(node: Node, most_weights: int) -> StockForm:
    fields = node.fields
    weight, groups = fields["weight"], fields["groups"]
    outputs, inputs, *kernel = weight.shape
    undo: dict[str, Any] = {"groups": groups} if groups > 1 else {}
    side, offset = max(kernel), None
    if min(kernel) < side and fields["padding"] != "same":
        offset, odd = np.divmod(side - np.array(kernel), 2)
        if odd.any():  # padding is symmetric, so it cannot make up for an odd number of taps
            offset = np.full(2, side - min(kernel) + max(fields["stride"]))
            side += int(offset[0])
    if outputs * inputs * groups * side ** len(kernel) > most_weights:
        return StockForm(node, {})

    if groups > 1:
        blocks = np.zeros((groups, outputs // groups, groups, inputs, *kernel), weight.dtype)
        blocks[range(groups), :, range(groups)] = weight.reshape(groups, -1, inputs, *kernel)
        weight = blocks.reshape(outputs, -1, *kernel)
    fields = fields | {"weight": weight, "groups": 1}
    if offset is None:
        return StockForm(replace(node, fields=fields), undo)

    undo |= {"kernel": kernel, "offset": offset.tolist()}
    padding = fields["padding"] + offset * fields["dilation"]
    margins = [(0, 0), (0, 0), *zip(offset, side - offset - kernel, strict=True)]
    fields |= {"weight": np.pad(weight, margins), "padding": tuple(padding.tolist())}
    reach = (side - 1) * np.array(fields["dilation"]) + 1
    lengths = (fields["input_shape"] + 2 * padding - reach) // fields["stride"] + 1
    crop = None if tuple(lengths) == node.shape[1:] else _crop(outputs, lengths, node.shape[1:])
    return StockForm(replace(node, fields=fields), undo, crop)


def _crop(channels: int, lengths: np.ndarray, wanted: tuple[int, ...]) -> Node:
    weight = np.zeros((channels, channels, 2, 2), np.float32)
    weight[:, :, 0, 0] = np.eye(channels)
    fields = {"weight": weight, "bias": np.zeros(channels, np.float32), "groups": 1}
    geometry = {"stride": (1, 1), "padding": (0, 0), "dilation": tuple((lengths - wanted).tolist())}
    return Node("Conv2d", {**fields, **geometry, "input_shape": tuple(lengths.tolist())})


def own_form(fields: dict[str, Any], undo: dict[str, Any]) -> dict[str, Any]:
    """Raises ValueError, TypeError or KeyError if `fields` are not what `undo` describes."""
    weight, padding, groups = fields["weight"], fields["padding"], undo.get("groups", 1)
    if "kernel" in undo:
        spans = zip(undo["offset"], undo["kernel"], strict=True)
        weight = weight[(..., *(slice(start, start + size) for start, size in spans))]
        padding = tuple((padding - np.multiply(undo["offset"], fields["dilation"])).tolist())
        if list(weight.shape[2:]) != undo["kernel"] or min(padding) < 0:
            raise ValueError("the kernel is not inside the weight")
    outputs, inputs, *kernel = weight.shape
    blocks = weight.reshape(groups, outputs // groups, groups, inputs // groups, *kernel)
    weight = blocks[range(groups), :, range(groups)].reshape(outputs, -1, *kernel)
    if fields["groups"] != 1 or np.count_nonzero(weight) != np.count_nonzero(fields["weight"]):
        raise ValueError("there are weights outside the kernel or the groups")
    return fields | {"weight": weight, "padding": padding, "groups": groups}
