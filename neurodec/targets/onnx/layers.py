"""One step of a layer in as few ONNX operators as will do. Every value is (rows, size).

A row is a window, or a step of a window where nothing depends on time.
"""

from math import prod

import numpy as np
from onnx import TensorProto

from neurodec.compiler.program import (
    Conv,
    Delay,
    Dense,
    Layer,
    Neurons,
    Program,
    Synapses,
    uniform,
)
from neurodec.targets.onnx.builder import Builder

State = dict[str, str]  # a layer's values, by the keys of `state_at_rest`

_RESETS_THAT_LOOK_BACK = ("zero_blank", "subtract_late", "subtract_split")


def state_at_rest(program: Program, index: int) -> dict[str, np.ndarray]:
    """What a layer carries from step to step. What no later step reads is left out."""
    layer, state = program.layers[index], {}
    if isinstance(neurons := layer.dynamics, Neurons):
        if neurons.current_decay.any():
            state["current"] = neurons.initial_current
        if neurons.voltage_decay.any() or neurons.reset in _RESETS_THAT_LOOK_BACK:
            state["voltage"] = neurons.initial_voltage
    elif isinstance(delay := layer.dynamics, Delay) and delay.steps.any():
        state["history"] = np.zeros(int(delay.steps.max()) * layer.size, np.float32)
    if any(s.recurrent and s.source == index for one in program.layers for s in one.synapses):
        state["output"] = np.zeros(layer.size, np.float32)
    return state


def weighted_sum(graph: Builder, synapses: Synapses, x: str) -> str:
    if isinstance(synapses, Dense):
        return graph.op("MatMul", x, graph.matrix(synapses))
    if not isinstance(synapses, Conv):
        return graph.times(x, synapses.weight)
    area = prod(synapses.weight.shape[2:])
    if _is_pool(synapses) and area.bit_count() == 1:  # any other mean would round a spike count
        mean = _spatial(graph, "AveragePool", synapses, x)
        return graph.times(mean, synapses.weight.ravel()[:1] * np.float32(area))
    return _spatial(graph, "Conv", synapses, x)


def max_pool(graph: Builder, program: Program, layer: Layer, now: dict[int, str]) -> str | None:
    """The layer's output, if all it does is fire when any spike falls in a pool."""
    if len(layer.synapses) != 1 or not isinstance(neurons := layer.dynamics, Neurons):
        return None
    pool, threshold = layer.synapses[0], neurons.threshold
    others = [neurons.current_decay, neurons.voltage_decay, neurons.drive, layer.bias]
    if (
        isinstance(pool, Conv)
        and _is_pool(pool)
        and not pool.recurrent
        and program.layers[pool.source].spiking
        and layer.spiking
        and neurons.reset not in _RESETS_THAT_LOOK_BACK
        and not any(array is not None and array.any() for array in others)
        and threshold is not None
        and 0 <= threshold.min() <= threshold.max() < pool.weight.flat[0]
    ):
        return _spatial(graph, "MaxPool", pool, now[pool.source])
    return None


def _is_pool(conv: Conv) -> bool:
    return (
        conv.groups == conv.input_shape[0] == len(conv.weight)
        and uniform(conv.weight)
        and conv.dilation == (1, 1)
        and not np.any(conv.padding)
    )


def _spatial(graph: Builder, kind: str, conv: Conv, x: str) -> str:
    image = graph.reshape(x, -1, *conv.input_shape)
    window = {"kernel_shape": conv.weight.shape[2:], "strides": conv.stride}
    if kind == "Conv":
        window |= {"dilations": conv.dilation, "pads": tuple(np.transpose(conv.padding).flat)}
        image = graph.op(kind, image, graph.constant(conv.weight), group=conv.groups, **window)
    else:
        image = graph.op(kind, image, **window)
    return graph.reshape(image, -1, prod(conv.output_shape))


def advance(graph: Builder, layer: Layer, total: str, state: State) -> str:
    """The layer's output for its summed input. `state` is updated in place."""
    if isinstance(layer.dynamics, Neurons):
        return _neurons(graph, layer.dynamics, total, state)
    if isinstance(layer.dynamics, Delay) and "history" in state:
        steps, size = layer.dynamics.steps, layer.size
        line = graph.concatenate([total, state["history"]], axis=1)  # the newest first
        state["history"] = graph.slice(line, 0, int(steps.max()) * size, axis=1)
        return graph.op("Gather", line, graph.integers(*(steps * size + np.arange(size))), axis=1)
    return total


def _neurons(graph: Builder, neurons: Neurons, current: str, state: State) -> str:
    rule, value = neurons.reset, neurons.reset_value

    def above(voltage: str) -> str:
        assert neurons.threshold is not None
        return graph.op("Greater", voltage, graph.per_element(neurons.threshold))

    def spikes(voltage: str) -> str:
        return graph.op("Cast", above(voltage), to=TensorProto.FLOAT)

    def reset_where(judged: str, voltage: str, fired: str | None = None) -> str:
        if value.any():
            return graph.op("Where", above(judged), graph.per_element(value), voltage)
        # ONNX Runtime's Where takes longer than these two, and they are as exact.
        return graph.op("Sub", voltage, graph.op("Mul", voltage, fired or spikes(judged)))

    if "current" in state:
        current = graph.multiply_add(state["current"], neurons.current_decay, current)
        state["current"] = current
    voltage, before = current, state.get("voltage", "")
    if neurons.voltage_decay.any():
        start = reset_where(before, before) if rule == "zero_late" else before
        voltage = graph.multiply_add(start, neurons.voltage_decay, current)
    voltage = graph.plus(voltage, neurons.drive)
    if rule == "zero_blank":
        voltage = reset_where(before, voltage)
    elif rule in ("subtract_late", "subtract_split"):
        over = spikes(before)
        voltage = graph.multiply_add(over, -value, voltage)

    fired = "" if neurons.threshold is None else spikes(voltage)
    if rule == "zero":
        voltage = reset_where(voltage, voltage, fired)
    elif rule == "subtract":
        voltage = graph.multiply_add(fired, -value, voltage)
    elif rule == "subtract_split":
        voltage = graph.multiply_add(graph.op("Sub", fired, over), -value, voltage)
    if before:
        state["voltage"] = voltage
    return fired if neurons.emits == "spikes" else voltage
