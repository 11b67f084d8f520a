"""Random NIR graphs of all primitives: lowering against plain Euler, and targets against it."""

from dataclasses import dataclass

import nir
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from nir_support import DT, Euler, assert_identical, graph, loaded, run
from support import need_target, random_spikes

import neurodec
from neurodec.targets import Options
from neurodec.targets.verify import verify

NEURONS = ("LIF", "CubaLIF", "IF", "LI", "CubaLI", "I", "Threshold")
LINEAR = ("Affine", "Linear", "Scale", "Delay", "Flatten")
SPATIAL = {2: ("Conv1d",), 3: ("Conv2d", "SumPool2d", "AvgPool2d")}
PRIMITIVES = (*NEURONS, *LINEAR, *SPATIAL[2], *SPATIAL[3])


@dataclass
class Drawn:
    nodes: dict
    edges: list
    shapes: dict
    nested: list  # the nodes that go into a graph of their own
    reset: str

    def named(self, kind):
        return [name for name, node in self.nodes.items() if isinstance(node, kind)]

    def model(self):
        if not self.nested:
            return graph(self.nodes, self.edges)
        outer = {name: node for name, node in self.nodes.items() if name not in self.nested}
        inner = {name: self.nodes[name] for name in self.nested}
        neuron, shape = self.nested[0], np.array(self.shapes[self.nested[0]])
        edges = [edge for edge in self.edges if set(edge) <= inner.keys()]
        inner |= {"input": nir.Input(shape), "output": nir.Output(shape)}
        outer[neuron] = graph(inner, [*edges, ("input", neuron), (neuron, "output")])
        return graph(outer, [edge for edge in self.edges if edge not in edges])

    def x(self, windows=3, steps=16):
        shapes = [self.shapes[name] for name in self.named(nir.Input)]
        shape = shapes[0] if len(shapes) == 1 else (sum(np.prod(s) for s in shapes),)
        return random_spikes(shape, windows, steps, rate=0.4)


def make_node(kind, shape, random):
    """A node that takes `shape`, and the shape that it gives."""

    def between(low, high):
        shared = random.random() < 0.5
        return (
            np.full(shape, random.uniform(low, high))
            if shared
            else random.uniform(low, high, shape)
        )

    def weights(*sizes, fan_in):
        return random.normal(0.5 / fan_in, 1 / np.sqrt(fan_in), sizes).astype(np.float32)

    if kind in NEURONS or kind in ("Scale", "Delay"):
        steps = {key: between(1.5, 8) for key in ("mem", "syn")}
        options = {
            "tau": DT * steps["mem"],
            "tau_mem": DT * steps["mem"],
            "tau_syn": DT * steps["syn"],
            "r": between(0.2, 0.5) / DT if kind in ("I", "IF") else steps["mem"] * between(0.5, 1),
            "w_in": between(1, 3),
            "v_leak": between(-0.2, 0.2),
            "v_threshold": between(0.2, 0.9),
            "v_reset": between(-0.3, 0.1),
            "threshold": between(0.05, 0.6),
            "scale": between(-0.5, 1.5),
            "delay": DT * np.floor(between(0, 4)),
        }
        cls = getattr(nir, kind)
        return cls(**{k: v for k, v in options.items() if k in cls.__dataclass_fields__}), shape
    if kind == "Flatten":
        start = int(random.integers(len(shape)))
        return nir.Flatten(np.array(shape), start), (*shape[:start], int(np.prod(shape[start:])))
    if kind in ("Linear", "Affine"):
        gives = (*shape[:-1], int(random.integers(1, 7)))
        values = [weights(*gives, shape[-1], fan_in=shape[-1]), weights(*gives, fan_in=20)]
        return getattr(nir, kind)(*values[: 1 + (kind == "Affine")]), gives

    lengths, axes = np.array(shape[1:]), len(shape) - 1
    stride, padding = random.integers(1, 3, axes), random.integers(0, 2, axes)
    dilation = random.integers(1, 3, axes) if "Conv" in kind else np.ones(axes, int)
    kernel = random.integers(1, np.minimum(3, (lengths + 2 * padding - 1) // dilation + 1) + 1)
    gives = (lengths + 2 * padding - dilation * (kernel - 1) - 1) // stride + 1
    if "Pool" in kind:
        return getattr(nir, kind)(kernel, stride, padding), (shape[0], *gives.tolist())
    groups = int(random.choice([n for n in range(1, shape[0] + 1) if shape[0] % n == 0]))
    channels, inputs = groups * int(random.integers(1, 3)), shape[0] // groups
    if random.random() < 0.2:
        stride, padding, gives = stride * 0 + 1, "same", lengths
    geometry = [v if isinstance(v, str) or axes == 2 else v[0] for v in (stride, padding, dilation)]
    weight = weights(channels, inputs, *kernel, fan_in=inputs * kernel.prod())
    node = getattr(nir, kind)(
        shape[1:] if axes == 2 else shape[1],
        weight,
        *geometry,
        groups,
        weights(channels, fan_in=20),
    )
    return node, (channels, *gives.tolist())


def build(kinds, number):
    """A graph with these primitives, with fan-in, fan-out, recurrence and nesting by chance."""
    random = np.random.default_rng(number)
    drawn = Drawn({}, [], {}, [], str(random.choice(["zero", "subtract"])))
    readable = []

    def add(node, shape, *sources):
        name = f"n{len(drawn.nodes)}"
        drawn.nodes[name], drawn.shapes[name] = node, shape
        drawn.edges += [(source, name) for source in sources]
        return name

    def add_input(axes):
        shape = tuple(random.integers(2, [7, 7, 5][axes - 1], axes).tolist())
        readable.append(add(nir.Input(np.array(shape)), shape))
        return readable[-1]

    for kind in kinds:
        axes = next((axes for axes, names in SPATIAL.items() if kind in names), None)
        fitting = [name for name in readable if axes in (None, len(drawn.shapes[name]))]
        if not fitting:
            fitting = [add_input(axes or int(random.integers(1, 4)))]
        source = fitting[-1] if random.random() < 0.7 else str(random.choice(fitting))
        shape = drawn.shapes[source]
        alike = [name for name in readable if drawn.shapes[name] == shape and name != source]
        node, gives = make_node(kind, shape, random)
        feedback = None
        if kind in ("LIF", "CubaLIF", "IF") and random.random() < 0.5:
            weight = random.normal(0, 0.4, (*shape, shape[-1]))
            feedback = add(nir.Affine(weight, random.normal(0, 0.1, shape)), shape)
        name = add(node, gives, source, *(name for name in alike if random.random() < 0.4))
        readable.append(name)
        if feedback:
            drawn.edges += [(name, feedback), (feedback, name)]
            drawn.nested = drawn.nested or [name, feedback] * (random.random() < 0.6)
    for name in readable:
        if not any(a == name and b in readable for a, b in drawn.edges):
            add(nir.Output(np.array(drawn.shapes[name])), drawn.shapes[name], name)
    return drawn


def graphs(least, most):
    kinds = st.lists(st.sampled_from(PRIMITIVES), min_size=least, max_size=most)
    return st.builds(build, kinds, st.integers(0, 2**32))


def complete_graphs():
    return st.builds(build, st.permutations(PRIMITIVES), st.integers(0, 2**32))


def seeded(examples):
    def decorate(test):
        options = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
        return seed(3)(settings(max_examples=examples, phases=[Phase.generate], **options)(test))

    return decorate


def euler(drawn, window):
    """The outputs, and the number of steps before rounding could have moved a spike."""
    simulation = Euler(drawn.nodes, drawn.edges, drawn.shapes, drawn.reset)
    inputs, outputs = drawn.named(nir.Input), []
    ends = np.cumsum([np.prod(drawn.shapes[name]) for name in inputs])[:-1]
    for frame in window:
        parts = zip(inputs, np.split(frame.reshape(-1).astype(float), ends), strict=True)
        values = simulation.step({name: part.reshape(drawn.shapes[name]) for name, part in parts})
        if simulation.margin < 1e-5:
            break
        outputs.append(np.concatenate([values[name].ravel() for name in drawn.named(nir.Output)]))
    return np.array(outputs)


def test_lowering_is_plain_euler_and_saving_keeps_it(tmp_path):
    compared, kinds = [], set()

    @seeded(70)
    @given(graphs(1, 10))
    def check(drawn):
        network, x = loaded(drawn.model(), tmp_path, reset=drawn.reset), drawn.x(windows=2)
        for window, found in zip(x, run(network, x), strict=True):
            expected = euler(drawn, window)
            found = found[: len(expected)].reshape(expected.shape)
            tolerance = 1e-4 * (1 + np.abs(expected).max(initial=0))
            np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
            compared.append(len(expected) / len(window) * (np.ptp(found) > 0 if found.size else 0))
        kinds.update(type(node).__name__ for node in drawn.nodes.values())
        network.save(tmp_path / "saved.nir")
        nir.read(tmp_path / "saved.nir")
        assert_identical(neurodec.load(tmp_path / "saved.nir").program, network.program)

    check()
    assert kinds >= set(PRIMITIVES)
    assert np.mean(compared) > 0.8


@pytest.mark.parametrize(("target", "examples"), [("native", 6), ("onnx", 15), ("lava", 1)])
def test_targets_match_the_reference(target, examples, tmp_path):
    need_target(target)

    @seeded(examples)
    @given(complete_graphs())
    def check(drawn):
        program = loaded(drawn.model(), tmp_path, reset=drawn.reset).program
        x = drawn.x(2, 10) if target == "lava" else drawn.x()
        verdict = verify(program.probed(), x, Options(target))
        assert verdict.target == target
        assert verdict.passed, str(verdict.fault)
        assert verdict.spikes > 0

    check()
