"""The reference against arithmetic done by hand, and against torch's convolution."""

import numpy as np
import pytest
from programs import conv, f32, layer, neurons, readout
from support import open_engine, random_spikes

from neurodec import NeurodecError
from neurodec.compiler.legality import IllegalProgram
from neurodec.compiler.program import Delay, Dense, OneToOne, Program


def one_neuron(dynamics, *more):
    direct = OneToOne(source=0, weight=f32([1]))
    layers = (layer("input", (1,)), layer("only", (1,), direct, *more, dynamics=dynamics))
    return open_engine(Program(layers=layers, outputs=(1,)), "reference")


def respond(engine, values):
    return engine.run(f32(values).reshape(1, -1, 1)).ravel().tolist()


@pytest.mark.parametrize(
    ("reset", "voltages"),
    [
        ("none", [3, 2.5, 1.25, 0.625]),
        ("zero", [0, 1, 0.5, 0.25]),
        ("subtract", [2, 1, 0.5, 0.25]),
        ("zero_late", [3, 1, 0.5, 0.25]),
        ("zero_blank", [3, 0, 0, 0]),
        ("subtract_late", [3, 1.5, -0.25, -0.125]),
        ("subtract_split", [2, 2, 1, 0.5]),
    ],
)
def test_reset_rules(reset, voltages):
    engine = one_neuron(neurons(1, 0, 0.5, reset=reset, emits="voltage"))
    assert respond(engine, [3, 1, 0, 0]) == voltages


def test_the_current_reaches_the_voltage_in_the_same_step():
    assert respond(one_neuron(readout(1, alpha=0.5, beta=1)), [1, 0, 0]) == [1, 1.5, 1.75]


def test_firing_needs_more_than_the_threshold():
    assert respond(one_neuron(neurons(1, 0, 1)), [1, 0, 0.25, 0]) == [0, 0, 1, 0]


def test_recurrent_synapses_see_the_previous_step():
    loop = Dense(source=1, weight=f32([[-5]]), recurrent=True)
    assert respond(one_neuron(neurons(1, 0, 0), loop), [2, 2, 2, 2]) == [1, 0, 1, 0]


def test_a_delay_starts_empty():
    assert respond(one_neuron(Delay(np.array([2]))), [1, 2, 3, 4]) == [0, 0, 1, 2]


def test_convolution_is_torchs():
    torch = pytest.importorskip("torch")
    shape = {"stride": (2, 1), "dilation": (1, 2), "groups": 2}
    synapses = conv(
        np.random.default_rng(0), 0, (4, 7, 9), 6, (3, 2), padding=((1, 1), (2, 2)), **shape
    )
    layers = (layer("input", (4, 7, 9)), layer("conv", synapses.output_shape, synapses))
    x = random_spikes((4, 7, 9), batch=1)
    found = open_engine(Program(layers=layers, outputs=(1,)), "reference").run(x)[0]
    weight = torch.tensor(synapses.weight)
    expected = torch.nn.functional.conv2d(torch.tensor(x[0]), weight, padding=(1, 2), **shape)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_layer_may_not_read_ahead():
    with pytest.raises(IllegalProgram, match="has not run yet"):
        one_neuron(None, Dense(source=1, weight=f32([[1]])))


def test_a_closed_engine_says_so():
    with one_neuron(None) as engine:
        pass
    with pytest.raises(NeurodecError, match="closed"):
        engine.step([1])
