"""What lowering fuses, where it cuts cycles, and files from the frameworks' own exporters."""

import nir
import numpy as np
import pytest
from nir_support import DT, Euler, chain, graph, lif, linear, loaded, run
from support import random_spikes

from neurodec.compiler.program import Conv, Dense, OneToOne


def outline(network):
    layers = network.program.layers
    return {
        layer.name: [(type(s), layers[s.source].name, s.recurrent) for s in layer.synapses]
        for layer in layers[1:]
    }


def wired(edges, **nodes):
    """Nodes of 3 elements between Input "x" and Output "y", in the order in which they run."""
    nodes = {"x": nir.Input(np.array([3])), **nodes, "y": nir.Output(np.array([3]))}
    return graph(nodes, [tuple(pair.split(">")) for pair in edges.split()])


def assert_is_euler(model, network):
    x = random_spikes((3,), batch=1, steps=40, rate=0.5)
    simulation = Euler(model.nodes, model.edges, dict.fromkeys(model.nodes, 3))
    expected = np.array([simulation.step({"x": frame})["y"] for frame in x[0]])
    assert np.ptp(expected) > 0
    np.testing.assert_allclose(run(network, x)[0], expected, atol=1e-5)


def test_linear_nodes_fold_into_one_matrix(tmp_path):
    affine = nir.Affine(linear(5, 6).weight, np.ones(5))
    nodes = (nir.Flatten(np.array([2, 3]), 0), nir.Scale(np.arange(6.0)), affine, linear(4, 5))
    network = loaded(chain((2, 3), *nodes, lif(4, r=1.0)), tmp_path)
    assert outline(network) == {"n4": [(Dense, "input", False)]}
    layer, last = network.program.layers[1], linear(4, 5).weight / 4
    np.testing.assert_allclose(layer.synapses[0].weight, last @ affine.weight * np.arange(6), 1e-5)
    np.testing.assert_allclose(layer.bias, last.sum(axis=1), 1e-5)


def test_a_gain_of_one_leaves_the_weights_bit_for_bit(tmp_path):
    tau = np.float32(1e-4) / (1 - np.float32(0.9))
    network = loaded(chain((3,), linear(4, 3), lif(4, tau, tau / np.float32(1e-4))), tmp_path, None)
    assert np.array_equal(network.program.layers[1].synapses[0].weight, linear(4, 3).weight)


def test_a_convolution_is_never_expanded(tmp_path):
    pool = nir.SumPool2d(np.array([2, 2]), np.array([2, 2]), np.array([0, 0]))
    nodes = (pool, nir.Flatten(np.array([2, 2, 2]), 0), linear(3, 8), lif(3))
    network = loaded(chain((2, 4, 4), *nodes), tmp_path)
    assert outline(network) == {"n0": [(Conv, "input", False)], "n3": [(Dense, "n0", False)]}


def test_a_bottleneck_is_not_multiplied_out(tmp_path):
    network = loaded(chain((500,), linear(2, 500), linear(500, 2), lif(500)), tmp_path)
    assert network.program.weight_count == 2000


def test_a_recurrent_bias_acts_at_step_0(tmp_path):
    back = nir.Affine(linear(3, 3).weight, np.full(3, 1.5))
    model = wired("x>a a>back back>a a>y", back=back, a=lif(3))
    network = loaded(model, tmp_path)
    assert outline(network) == {"a": [(OneToOne, "x", False), (Dense, "a", True)]}
    assert run(network, np.zeros((1, 1, 3))).all()


def test_a_cycle_over_several_layers_is_cut_once(tmp_path):
    nodes = {"back": linear(3, 3), "a": lif(3), "b": lif(3, threshold=0.5), "c": lif(3)}
    model = wired("x>a a>b b>c x>c c>back back>a c>y", **nodes)
    network = loaded(model, tmp_path)
    late = [(name, s[1]) for name, group in outline(network).items() for s in group if s[2]]
    assert late == [("a", "c")]
    assert_is_euler(model, network)


def test_a_delay_on_a_cycle_adds_to_the_cut(tmp_path):
    nodes = {"wait": nir.Delay(DT * np.arange(3)), "back": linear(3, 3), "a": lif(3)}
    model = wired("x>a a>wait wait>back back>a a>y", **nodes)
    assert_is_euler(model, loaded(model, tmp_path))


@pytest.mark.parametrize("steps", [1, 3])
def test_a_cycle_without_neurons_takes_exactly_its_delay(steps, tmp_path):
    nodes = {"half": nir.Scale(np.full(3, 0.5)), "wait": nir.Delay(np.full(3, steps * DT))}
    network = loaded(wired("x>half half>wait wait>half half>y", **nodes), tmp_path)
    impulse, expected = np.zeros((1, 9, 3)), np.zeros(9)
    impulse[0, 0], expected[::steps] = 1, 0.5 ** np.arange(1, 9 // steps + 1)
    assert np.array_equal(run(network, impulse)[0, :, 0], expected)


def test_a_node_on_a_cycle_is_on_time_for_those_off_it(tmp_path):
    model = wired("x>a a>w w>a w>y", a=lif(3, threshold=0.5), w=linear(3, 3))
    assert_is_euler(model, loaded(model, tmp_path))


@pytest.mark.parametrize("size", [2, 1500])
def test_several_inputs_and_outputs_are_joined_in_natural_order(size, tmp_path):
    nodes, edges = {}, []
    for source, destination in ((10, 1), (2, 3), (1, 2)):
        nodes[f"in{source}"] = nir.Input(np.array([size]))
        nodes[f"out{destination}"] = nir.Output(np.array([size]))
        edges.append((f"in{source}", f"out{destination}"))
    network = loaded(graph(nodes, edges), tmp_path)
    x = np.arange(3.0 * size)
    assert np.array_equal(run(network, x[None, None])[0, 0], np.roll(x, size))
    assert "'in1', 'in2', 'in10'" in network.notes[0]


def test_if_neurons_with_r_of_one_need_no_dt(tmp_path):
    model = chain((1,), nir.IF(np.ones(1), np.full(1, 2.5)))
    for dt in (None, DT):
        spikes = run(loaded(model, tmp_path, dt), np.ones((1, 7, 1)))
        assert np.flatnonzero(spikes).tolist() == [2, 5]


def test_neurons_rest_at_v_leak(tmp_path):
    model = chain((1,), nir.LI(np.full(1, 0.01), np.ones(1), np.full(1, -65.0)))
    np.testing.assert_allclose(run(loaded(model, tmp_path), np.zeros((1, 5, 1))), -65, 1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["Leaky", "learned", "RSynaptic", "convolution"])
def test_snntorchs_own_exports(kind, tmp_path):
    from torch_support import snn, stepped, torch

    export = pytest.importorskip("snntorch.export_nir").export_to_nir
    torch.manual_seed(0)
    shape, layer, size = (4,), torch.nn.Linear(4, 6), (6,)
    if kind == "convolution":
        shape, layer, size = (1, 4, 4), torch.nn.Conv2d(1, 2, 2), (2, 3, 3)
    beta = torch.tensor([-0.2, 0, 0.5, 0.9, 1, 1.1]) if kind == "learned" else torch.full(size, 0.8)
    options = {"threshold": torch.full(size, 0.3), "reset_mechanism": "zero", "init_hidden": True}
    neuron = snn.Leaky(beta, **options)
    if kind == "RSynaptic":  # whose own reset to zero NIR cannot state
        neuron = snn.RSynaptic(0.5, beta, linear_features=6, **options)
    module, x = torch.nn.Sequential(layer, neuron), random_spikes(shape, 20, rate=0.5)
    network = loaded(export(module, torch.zeros(1, *shape), ignore_dims=[0]), tmp_path, None)
    expected = stepped(module, x)
    assert expected.any()
    if kind == "RSynaptic":
        first = expected.any(axis=2).argmax(axis=1)
        assert np.array_equal(run(network, x)[range(20), first], expected[range(20), first])
        assert (Dense, "1.lif", True) in outline(network)["1.lif"]
    else:
        assert np.array_equal(run(network, x), expected)
