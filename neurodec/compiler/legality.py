"""The rules that every Program obeys. They run whenever one is made, so after each pass.

A breach is a fault in neurodec: importers refuse a user's bad model before it gets here.
"""

from math import prod

import numpy as np

from neurodec.compiler.program import (
    DECAY_BITS,
    Conv,
    Delay,
    Dense,
    Layer,
    Neurons,
    Program,
    Synapses,
)


class IllegalProgram(AssertionError):
    pass


def check_program(program: Program) -> None:
    first, *rest = program.layers
    if first.synapses or first.dynamics or first.bias is not None:
        raise IllegalProgram("layer 0 must be the bare input")
    if not program.outputs or not all(0 < index <= len(rest) for index in program.outputs):
        raise IllegalProgram(f"outputs {program.outputs} must be layers after the input")
    for index, layer in enumerate(rest, start=1):
        if fault := _layer_fault(program, index, layer):
            raise IllegalProgram(f"layer {layer.name!r}: {fault}")


def _layer_fault(program: Program, index: int, layer: Layer) -> str | None:
    arrays = {} if layer.bias is None else {"bias": layer.bias}
    if isinstance(neurons := layer.dynamics, Neurons):
        arrays |= neurons.arrays
        if neurons.threshold is None and (neurons.emits == "spikes" or neurons.reset != "none"):
            return "neurons without a threshold neither fire nor reset"
        if program.precision == "fixed":
            decays = np.concatenate([neurons.current_decay, neurons.voltage_decay])
            if decays.min() < 0 or decays.max() > 1 << DECAY_BITS:
                return "a decay is outside 0 to 4096"
    if isinstance(delay := layer.dynamics, Delay) and (
        delay.steps.shape != (layer.size,) or delay.steps.dtype.kind != "i" or delay.steps.min() < 0
    ):
        return "a delay needs a whole number of steps for each element"
    for name, array in arrays.items():
        if array.shape != (layer.size,) or array.dtype != program.dtype:
            return f"{name} is {array.dtype}{array.shape}"
    for synapses in layer.synapses:
        if not 0 <= synapses.source < (len(program.layers) if synapses.recurrent else index):
            return f"it reads layer {synapses.source}, which has not run yet"
        if synapses.weight.dtype != program.dtype:
            return f"a weight is {synapses.weight.dtype}"
        if program.precision == "float" and synapses.exponent:
            return "float synapses have no exponent"
        if program.precision == "fixed" and np.abs(synapses.weight).max() >= 1 << 15:
            return "a weight has more than 16 bits"
        if _sizes(synapses) != (layer.size, program.layers[synapses.source].size):
            return f"{type(synapses).__name__} synapses have sizes {_sizes(synapses)}"
    return None


def _sizes(synapses: Synapses) -> tuple[int, ...]:
    """(outputs, inputs), or () for a convolution whose channels do not fit its groups."""
    shape = synapses.weight.shape
    if isinstance(synapses, Conv):
        if shape[0] % synapses.groups or shape[1] * synapses.groups != synapses.input_shape[0]:
            return ()
        return prod(synapses.output_shape), prod(synapses.input_shape)
    return shape if isinstance(synapses, Dense) else shape * 2
