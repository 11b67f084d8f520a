"""Small hand-built Programs that between them use every op, in float and in fixed point.

`build(name, precision)` gives one of `NAMES`. The fixed-point ones are plain roundings of the float
ones, made without the quantiser, so that a target's test depends on nothing else.
"""

from dataclasses import replace
from typing import get_args

import numpy as np

from neurodec.compiler.program import Conv, Delay, Dense, Layer, Neurons, OneToOne, Program, Reset


def f32(values):
    return np.asarray(values, np.float32)


def neurons(size, alpha=0.7, beta=0.85, threshold=1.0, reset="zero", emits="spikes", **arrays):
    values = {"current_decay": alpha, "voltage_decay": beta}
    values |= dict.fromkeys(("drive", "initial_current", "initial_voltage"), 0)
    values["reset_value"] = threshold if reset.startswith("subtract") else 0
    values |= {"threshold": threshold} | arrays
    full = {k: None if v is None else f32(np.full(size, v)) for k, v in values.items()}
    return Neurons(reset=reset, emits=emits, **full)


def readout(size, **arrays):
    return neurons(size, threshold=None, reset="none", emits="voltage", **arrays)


def dense(rng, source, outputs, inputs, mean=0.05, spread=0.3, **more):
    return Dense(source=source, weight=f32(rng.normal(mean, spread, (outputs, inputs))), **more)


def conv(rng, source, input_shape, channels, kernel, groups=1, **more):
    weight = f32(rng.normal(0.05, 0.3, (channels, input_shape[0] // groups, *kernel)))
    return Conv(source=source, weight=weight, input_shape=input_shape, groups=groups, **more)


def pool(source, input_shape, kernel, value=1.0):
    weight = f32(np.full((input_shape[0], 1, *kernel), value))
    return Conv(
        source=source, weight=weight, input_shape=input_shape, stride=kernel, groups=input_shape[0]
    )


def layer(name, shape, *synapses, **more):
    return Layer(name=name, shape=shape, synapses=synapses, **more)


def _plain(rng, reset="zero", emits="spikes"):
    return [
        layer("input", (12,)),
        layer("hidden", (21,), dense(rng, 0, 21, 12), dynamics=neurons(21, reset=reset)),
        layer("out", (5,), dense(rng, 1, 5, 21), dynamics=neurons(5, 0, reset=reset, emits=emits)),
    ]


def _recurrent(rng):
    varied = neurons(
        38,
        rng.uniform(0.3, 0.8, 38),
        rng.uniform(0.5, 0.95, 38),
        rng.uniform(0.6, 1.4, 38),
        reset_value=rng.uniform(-0.2, 0.2, 38),
        drive=rng.uniform(-0.02, 0.05, 38),
        initial_voltage=rng.uniform(0, 0.3, 38),
        initial_current=rng.uniform(-0.1, 0.1, 38),
    )
    loop = dense(rng, 1, 38, 38, -0.02, 0.15, recurrent=True)
    back = dense(rng, 2, 38, 7, 0, 0.2, recurrent=True)
    bias = f32(rng.normal(0, 0.1, 38))
    own = OneToOne(source=2, weight=f32(rng.uniform(-0.5, 0.2, 7)), recurrent=True)
    return [
        layer("input", (12,)),
        layer("hidden", (38,), dense(rng, 0, 38, 12), loop, back, bias=bias, dynamics=varied),
        layer("out", (7,), dense(rng, 1, 7, 38), own, bias=bias[:7], dynamics=neurons(7)),
    ]


def _skip_and_delay(rng):
    """Paths of unequal depth, a graded layer, delays, and a read-out that does not spike."""
    same = f32(np.ones(9))
    return [
        layer("input", (9,)),
        layer("first", (9,), dense(rng, 0, 9, 9), dynamics=neurons(9, 0, 1.0)),
        layer("late", (9,), OneToOne(source=1, weight=same), dynamics=Delay(np.arange(9) % 4)),
        layer("sum", (9,), OneToOne(source=2, weight=same), OneToOne(source=0, weight=same)),
        layer("second", (17,), dense(rng, 3, 17, 9), dense(rng, 0, 17, 9), dynamics=neurons(17)),
        layer("out", (3,), dense(rng, 4, 3, 17), dense(rng, 1, 3, 9), dynamics=readout(3)),
    ]


def _conv2d(rng):
    first = conv(rng, 0, (2, 9, 8), 6, (3, 2), stride=(2, 1), padding=((1, 1), (0, 1)))
    second = conv(rng, 2, (6, 2, 4), 4, (2, 2), 2, dilation=(1, 2), padding=((1, 0), (1, 1)))
    return [
        layer("input", (2, 9, 8)),
        layer("conv1", (6, 5, 8), first, bias=f32(np.full(240, 0.02)), dynamics=neurons(240)),
        layer("pool", (6, 2, 4), pool(1, (6, 5, 8), (2, 2))),
        layer("conv2", (4, 2, 4), second, dynamics=neurons(32, 0, reset="subtract")),
        layer("out", (5,), dense(rng, 3, 5, 32), dynamics=neurons(5)),
    ]


def _conv1d(rng):
    """With max pooling of spikes, and a convolutional layer as the output."""
    padding = ((0, 0), (1, 1))
    first = conv(rng, 0, (1, 1, 14), 16, (1, 3), padding=padding)
    any_spike = neurons(112, 0, 0, 0.5, "none")
    second = conv(rng, 2, (16, 1, 7), 32, (1, 3), padding=padding)
    return [
        layer("input", (1, 14)),
        layer("conv1", (16, 14), first, dynamics=neurons(224, threshold=0.6)),
        layer("max", (16, 7), pool(1, (16, 1, 14), (1, 2)), dynamics=any_spike),
        layer("conv2", (32, 7), second, dynamics=neurons(224)),
    ]


_BUILDERS = {
    **{reset: lambda rng, reset=reset: _plain(rng, reset) for reset in get_args(Reset)},
    "membrane": lambda rng: _plain(rng, "subtract_late", "voltage"),
    "recurrent": _recurrent,
    "skip_and_delay": _skip_and_delay,
    "conv2d": _conv2d,
    "conv1d": _conv1d,
}
NAMES = tuple(_BUILDERS)


def build(name, precision="float", seed=0):
    layers = _BUILDERS[name](np.random.default_rng(seed))
    if precision == "fixed":
        layers = [rounded(one) for one in layers]
    return Program(layers=tuple(layers), outputs=(len(layers) - 1,), precision=precision)


def rounded(one):
    def whole(values, unit):
        return np.rint(values * unit).astype(np.int32)

    if not isinstance(one.dynamics, Neurons):
        synapses = tuple(replace(s, weight=whole(s.weight, 1)) for s in one.synapses)
        return replace(one, synapses=synapses)
    # 1.0 is 256 at a neuron's input: even mantissas of up to 254, shifted left once.
    synapses = tuple(
        replace(s, weight=2 * whole(s.weight, 64).clip(-127, 127), exponent=1) for s in one.synapses
    )
    arrays = {
        name: whole(array, 4096) if name.endswith("decay") else 64 * whole(array, 256)
        for name, array in one.dynamics.arrays.items()
    }
    return replace(
        one,
        synapses=synapses,
        bias=None if one.bias is None else whole(one.bias, 256),
        dynamics=replace(one.dynamics, **arrays),
        scale=1.0 if one.spiking else 1 / (64 * 256),
    )
