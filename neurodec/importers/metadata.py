"""The `neurodec` entry of a NIR file's metadata: a JSON text with all that NIR cannot state.

docs/models.md describes the format.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from math import isfinite
from typing import Any, get_args

import numpy as np

from neurodec.compiler.program import Reset
from neurodec.errors import NeurodecError
from neurodec.files import check_version
from neurodec.importers.graph import Graph, Node

VERSION = 1
KEY = "neurodec"


def _number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300 and isfinite(value)


def _count(value: Any) -> bool:
    return type(value) is int and value > 0


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _list_of(test: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and all(map(test, value))


def _state(value: Any) -> bool:
    return _number(value) or _list_of(_number)(value)


_ENTRY: dict[str, Callable[[Any], bool]] = {
    "dt": lambda value: _number(value) and value > 0,
    "step_s": lambda value: _number(value) and value > 0,
    "classes": _list_of(_text),
    "decoder": lambda value: isinstance(value, dict),
    "inputs": _list_of(_text),
    "outputs": _list_of(_text),
    "input_shape": _list_of(_count),
    "output_shape": _list_of(_count),
    "late_edges": _list_of(lambda edge: _list_of(_text)(edge) and len(edge) == 2),
    "nodes": lambda value: isinstance(value, dict) and all(type(v) is dict for v in value.values()),
}
_NODE: dict[str, Callable[[Any], bool]] = {
    "name": _text,
    "reset": lambda value: value in get_args(Reset),
    "emits": lambda value: value in ("spikes", "voltage"),
    "initial_voltage": _state,
    "initial_current": _state,
    "rectifier": lambda value: isinstance(value, bool),
    "shape": _list_of(_count),
    "groups": _count,
    "kernel": _list_of(_count),
}


def damaged(what: str) -> NeurodecError:
    return NeurodecError(
        f"The neurodec metadata is damaged, or the graph was edited without it: {what}. "
        "Save the model again, or remove that entry and give --dt and --reset."
    )


def parse(text: Any) -> dict[str, Any]:
    try:
        entry = json.loads(text)
    except (TypeError, ValueError, RecursionError):
        raise damaged("it is not JSON") from None
    if not isinstance(entry, dict):
        raise damaged("it is not a JSON object")
    check_version(entry.get("version"), VERSION, "The neurodec metadata")
    _check(entry, _ENTRY, "")
    for name, extras in entry.get("nodes", {}).items():
        _check(extras, _NODE, f" of node {name!r}")
    return entry


def _check(values: dict[str, Any], tests: dict[str, Callable[[Any], bool]], owner: str) -> None:
    for key, test in tests.items():
        if key in values and not test(values[key]):
            raise damaged(f"{key}{owner} is {str(values[key])[:60]}")


def restore(graph: Graph, entry: dict[str, Any]) -> Graph:
    """The graph as it was before it was saved."""
    stored = entry.get("nodes", {})
    if missing := stored.keys() - graph.nodes.keys():
        raise damaged(f"it describes a node {min(missing)!r} that is not there")
    late = {(source, destination) for source, destination in entry.get("late_edges", ())}
    if missing := late - set(graph.edges):
        raise damaged(f"it describes an edge {min(missing)} that is not there")
    inputs, outputs = entry.get("inputs", graph.inputs), entry.get("outputs", graph.outputs)
    if sorted(inputs) != sorted(graph.inputs) or sorted(outputs) != sorted(graph.outputs):
        raise damaged("it lists other inputs or outputs than the graph has")
    names = {key: stored.get(key, {}).get("name", key) for key in graph.nodes}
    if len(set(names.values())) < len(names):
        raise damaged("two nodes have one name")
    return Graph(
        {names[key]: _restored(key, n, stored.get(key, {})) for key, n in graph.nodes.items()},
        [(names[source], names[destination]) for source, destination in graph.edges],
        [names[key] for key in inputs],
        [names[key] for key in outputs],
        frozenset((names[source], names[destination]) for source, destination in late),
        {key: value for key, value in graph.metadata.items() if key != KEY},
    )


def _restored(name: str, node: Node, stored: dict[str, Any]) -> Node:
    extras = {
        key: stored[key] for key in _NODE.keys() - {"name", "groups", "kernel"} if key in stored
    }
    if "groups" in stored or "kernel" in stored:
        try:
            node = replace(node, fields=_compact(node.fields, stored))
        except (KeyError, ValueError, TypeError):
            raise damaged(f"node {name!r} is not the convolution that it describes") from None
    return replace(node, extras=extras)


def portable(node: Node) -> tuple[dict[str, Any], dict[str, Any]]:
    """A convolution's fields in a form that nir.read accepts, and what `_compact` needs to undo it.

    NIR 1.0.8 gets the shapes wrong for groups and for oblong kernels. Zeros in the weight give the
    same convolution with one group and a square kernel.
    """
    fields, undo = dict(node.fields), {}
    weight, groups = fields["weight"], fields["groups"]
    if groups > 1:
        outputs, inputs, *kernel = weight.shape
        blocks = np.zeros((groups, outputs // groups, groups, inputs, *kernel), weight.dtype)
        blocks[range(groups), :, range(groups)] = weight.reshape(groups, -1, inputs, *kernel)
        weight = blocks.reshape(outputs, -1, *kernel)
        undo["groups"] = groups
    margins, odd = np.divmod(max(weight.shape[2:]) - np.array(weight.shape[2:]), 2)
    if margins.any() and not odd.any() and fields["padding"] != "same":
        undo["kernel"] = list(weight.shape[2:])
        weight = np.pad(weight, [(0, 0), (0, 0), *((margin, margin) for margin in margins)])
        fields["padding"] = tuple((fields["padding"] + margins * fields["dilation"]).tolist())
    return fields | {"weight": weight, "groups": 1}, undo


def _compact(fields: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    weight, padding, groups = fields["weight"], fields["padding"], stored.get("groups", 1)
    if "kernel" in stored:
        margins = (np.array(weight.shape[2:]) - stored["kernel"]) // 2
        spans = zip(margins, stored["kernel"], strict=True)
        weight = weight[(..., *(slice(margin, margin + size) for margin, size in spans))]
        padding = tuple((padding - margins * fields["dilation"]).tolist())
        if margins.min() < 0 or min(padding) < 0:
            raise ValueError
    outputs, inputs, *kernel = weight.shape
    blocks = weight.reshape(groups, outputs // groups, groups, inputs // groups, *kernel)
    weight = blocks[range(groups), :, range(groups)].reshape(outputs, -1, *kernel)
    if fields["groups"] != 1 or np.count_nonzero(weight) != np.count_nonzero(fields["weight"]):
        raise ValueError
    return fields | {"weight": weight, "padding": padding, "groups": groups}
