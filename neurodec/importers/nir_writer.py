"""Writes a Graph as a standard NIR file, with our metadata beside it."""

import json
import os
import re
from typing import Any

import nir
import numpy as np

from neurodec.compiler.circuit import predecessors
from neurodec.compiler.schedule import schedule
from neurodec.files import atomic_file
from neurodec.importers import metadata
from neurodec.importers.discretise import discretise
from neurodec.importers.graph import NEURONS, Graph, Node, listed, nodes_named, unused_name
from neurodec.notes import note


def write_graph(path: str | os.PathLike[str], graph: Graph, entry: dict[str, Any]) -> None:
    """`entry` holds what the metadata says of the network as a whole."""
    keys = _storable_names(graph)
    nodes, described = {}, {}
    for name, node in graph.nodes.items():
        fields, undo = metadata.portable(node) if "groups" in node.fields else (node.fields, {})
        nodes[keys[name]] = _nir_node(node, fields)
        if extras := node.extras | undo | ({} if keys[name] == name else {"name": name}):
            described[keys[name]] = extras
    entry = {
        "version": metadata.VERSION,
        **entry,
        "inputs": [keys[name] for name in graph.inputs],
        "outputs": [keys[name] for name in graph.outputs],
        "late_edges": sorted([keys[a], keys[b]] for a, b in graph.late_edges) or None,
        "nodes": described or None,
    }
    text = json.dumps({k: v for k, v in entry.items() if v is not None}, allow_nan=False)
    edges = [(keys[source], keys[destination]) for source, destination in graph.edges]
    stored = nir.NIRGraph(nodes, edges, _storable(graph.metadata) | {metadata.KEY: text}, False)
    with atomic_file(path) as partial:
        nir.write(partial, stored)
    if reasons := _differences(graph, entry.get("dt")):
        note(f"Other tools will run {path} differently, as NIR cannot state {'; '.join(reasons)}.")
    try:
        stored.infer_types()
        stored.check_types()
    except ValueError as error:
        note(f"nir.read opens {path} only with type_check=False, as NIR has no such shape: {error}")


def _storable_names(graph: Graph) -> dict[str, str]:
    """HDF5 takes a slash for a path, and nir.write gives "metadata" a meaning of its own."""
    keys, taken = {}, set(graph.nodes)
    for name in graph.nodes:
        key = re.sub(r"[/\x00\ud800-\udfff]", "_", name)
        if key != name or key in ("", ".", "metadata"):
            key = unused_name(key if key != name else f"{key}_", taken)
            taken.add(key)
        keys[name] = key
    return keys


def _storable(entries: dict[str, Any]) -> dict[str, Any]:
    """Other tools' metadata, with lists of text in the form that nir.write takes."""
    return {
        key: _storable(value)
        if isinstance(value, dict)
        else (value.tolist() if getattr(value, "dtype", None) == np.dtype(object) else value)
        for key, value in entries.items()
    }


def _nir_node(node: Node, fields: dict[str, Any]) -> nir.NIRNode:
    values = {
        key: np.array(value, order="C") if isinstance(value, tuple | np.ndarray) else value
        for key, value in fields.items()
    }
    if node.kind == "Conv1d":
        values |= {key: value[0] for key, value in fields.items() if isinstance(value, tuple)}
    elif node.kind in ("Input", "Output"):
        values = {f"{node.kind.lower()}_type": values["shape"]}
    return getattr(nir, node.kind)(**values, metadata=_storable(node.metadata))


def _differences(graph: Graph, dt: float | None) -> list[str]:
    """What a tool that ignores our metadata would get wrong."""
    found: dict[str, list[str]] = {}
    for name, node in graph.nodes.items():
        extras = node.extras
        if extras.get("rectifier"):
            found.setdefault("the maximum or ReLU at", []).append(name)
        elif extras.get("emits") == "voltage":
            found.setdefault("the membrane output of", []).append(name)
        elif extras.get("reset", "zero") not in ("zero", "zero_late"):
            found.setdefault(f"the reset rule {extras['reset']!r} of", []).append(name)
        if "initial_voltage" in extras or "initial_current" in extras:
            found.setdefault("the initial state of", []).append(name)
    reasons = [f"{what} {nodes_named(names)}" for what, names in found.items()]
    if unusual := _unusual_late_edges(graph, dt):
        reasons.append(f"that {listed(unusual)} must be read one step late")
    return reasons


def _unusual_late_edges(graph: Graph, dt: float | None) -> list[str]:
    """The nodes that are read late, unless the rule for cutting cycles says the same."""
    late = sorted({source for source, _ in graph.late_edges})
    if not late or any(graph.nodes[name].kind not in (*NEURONS, "Threshold") for name in late):
        return late
    unmarked = Graph(graph.nodes, graph.edges, graph.inputs, graph.outputs)
    before = predecessors(graph.nodes, graph.edges)
    cuts = {
        (source, name)
        for turn in schedule(discretise(unmarked, dt, []))
        for name in (*turn.path, turn.name)
        for source in turn.late.intersection(before[name])
    }
    return [] if cuts == graph.late_edges else late
