"""The same Program on the tools that the native engine is timed against."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from neurodec.compiler.program import Conv, Dense, Layer, Neurons, Program, Synapses, uniform
from neurodec.targets.onnx.engine import OnnxEngine, open_session
from neurodec.targets.onnx.graphs import window_graph

Runner = Callable[[np.ndarray], np.ndarray]
# (input, state) to (output, state); the state is None at rest.
Cell = Callable[[torch.Tensor, Any], tuple[torch.Tensor, Any]]


def onnx_runtime(program: Program, batch: int, threads: int) -> dict[str, Runner]:
    """The bare whole-window session, and the engine that feeds it in cache-sized pieces."""
    session = open_session(window_graph(program, batch=batch), threads)
    return {
        "whole": lambda x: session.run(None, {"input": x})[0],
        "pieces": OnnxEngine(program, threads).run,
    }


def _value(array: np.ndarray) -> torch.Tensor:
    return torch.tensor(array[0] if uniform(array) else array)


def _snntorch_cell(neurons: Neurons) -> tuple[Cell, float]:
    import snntorch

    settings = {
        "beta": _value(neurons.voltage_decay),
        "threshold": 1.0 if neurons.threshold is None else _value(neurons.threshold),
        "reset_mechanism": neurons.reset,
        "reset_delay": False,
    }
    if neurons.current_decay.any():
        module, states = snntorch.Synaptic(alpha=_value(neurons.current_decay), **settings), 2
    else:
        module, states = snntorch.Leaky(**settings), 1

    def cell(x: torch.Tensor, state: Any) -> tuple[torch.Tensor, Any]:
        spikes, *state = module(x, *(state or [torch.zeros_like(x)] * states))
        return spikes if neurons.emits == "spikes" else state[-1], state

    return cell, 1.0


def _norse_cell(neurons: Neurons) -> tuple[Cell, float]:
    """The cell, and the gain that makes up for Norse's scaling of the input by the leak."""
    from norse import torch as norse

    leak = 1 - _value(neurons.voltage_decay)
    rates = {"tau_mem_inv": leak, "tau_syn_inv": 1 - _value(neurons.current_decay)}
    if neurons.threshold is None:
        return norse.LICell(norse.LIParameters(**rates), dt=1.0), 1 / float(leak)
    threshold = _value(neurons.threshold)
    if not leak.any():
        return norse.IAFCell(norse.IAFParameters(v_th=threshold)), 1.0
    return norse.LIFCell(norse.LIFParameters(**rates, v_th=threshold), dt=1.0), 1 / float(leak)


def _connection(synapses: Synapses, gain: float) -> Callable[[torch.Tensor], torch.Tensor]:
    weight = torch.tensor(synapses.weight) * gain
    if isinstance(synapses, Dense):
        return partial(functional.linear, weight=weight)
    if not isinstance(synapses, Conv):
        return weight.mul
    apply: Callable[..., torch.Tensor] = partial(
        functional.conv2d,
        weight=weight,
        stride=synapses.stride,
        padding=[before for before, _ in synapses.padding],
        groups=synapses.groups,
    )
    if synapses.groups > 1 and (weight == 1).all():
        kernel = weight.shape[2:]
        apply = partial(functional.avg_pool2d, kernel_size=kernel, divisor_override=1)
    return lambda x: apply(x.view(-1, *synapses.input_shape)).flatten(1)


def _cell(layer: Layer, framework: str) -> tuple[Cell, float]:
    neurons = layer.dynamics
    if not isinstance(neurons, Neurons):
        return (lambda x, state: (x, state)), 1.0
    if neurons.threshold is not None and not neurons.voltage_decay.any():
        threshold = _value(neurons.threshold)
        return (lambda x, state: ((x > threshold).float(), state)), 1.0
    return _snntorch_cell(neurons) if framework == "snnTorch" else _norse_cell(neurons)


def torch_peer(program: Program, framework: str) -> Runner:
    """The usual loop over time, on snnTorch's or Norse's own neurons."""
    stages = []
    for layer in program.layers[1:]:
        cell, gain = _cell(layer, framework)
        bias = None if layer.bias is None else torch.tensor(layer.bias) * gain
        stages.append((cell, bias, [(s.source, _connection(s, gain)) for s in layer.synapses]))

    @torch.no_grad()
    def run(x: np.ndarray) -> np.ndarray:
        values = [torch.zeros(len(x), layer.size) for layer in program.layers]
        states: list[Any] = [None] * len(values)
        outputs = []
        for frame in torch.from_numpy(x).flatten(2).unbind(1):
            values[0] = frame
            for index, (cell, bias, connections) in enumerate(stages, start=1):
                first, *others = (connect(values[source]) for source, connect in connections)
                total = sum(others if bias is None else [*others, bias], first)
                values[index], states[index] = cell(total, states[index])
            outputs.append(values[program.outputs[0]])
        return torch.stack(outputs, dim=1).numpy()

    return run
