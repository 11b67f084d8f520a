"""NIR graphs for tests, and a plain Euler simulation of them that shares no code with neurodec."""

import nir
import numpy as np

import neurodec

DT = 1e-3


def lif(shape, tau=4e-3, r=4.0, threshold=1.0):
    full = np.ones(shape)
    return nir.LIF(tau * full, r * full, 0 * full, threshold * full)


def linear(outputs, inputs, seed=0):
    weight = np.random.default_rng(seed).normal(0.2, 0.6, (outputs, inputs))
    return nir.Linear(weight.astype(np.float32))


def graph(nodes, edges):
    return nir.NIRGraph(dict(nodes), list(edges), {}, type_check=False)


def chain(shape, *nodes, output=None):
    """Input, the nodes under the names "n0", "n1" and so on, and Output."""
    named = {"input": nir.Input(np.array(shape))}
    named |= {f"n{index}": node for index, node in enumerate(nodes)}
    named["output"] = nir.Output(np.array(output or nodes[-1].output_type["output"]))
    return graph(named, zip(named, list(named)[1:], strict=False))


def loaded(model, folder, dt=DT, **options):
    nir.write(folder / "model.nir", model)
    return neurodec.load(folder / "model.nir", dt=dt, **options)


def run(network, x, target="reference"):
    with neurodec.compile(network, target) as engine:
        return engine.run(x)


def assert_identical(program, other):
    def same(a, b):
        if isinstance(a, np.ndarray):
            return a.dtype == b.dtype and np.array_equal(a, b)
        if hasattr(a, "__dataclass_fields__"):
            fields = a.__dataclass_fields__
            return type(a) is type(b) and all(same(getattr(a, f), getattr(b, f)) for f in fields)
        if isinstance(a, tuple):
            return len(a) == len(b) and all(map(same, a, b))
        return a == b

    assert same(program, other)


def _windows(x, kernel, stride, padding, dilation):
    """(channels, *lengths) to (channels, *output lengths, *kernel)."""
    reach = [d * (k - 1) + 1 for k, d in zip(kernel, dilation, strict=True)]
    same = isinstance(padding, str)
    pads = [((r - 1) // 2, r // 2) for r in reach] if same else [(p, p) for p in padding]
    view = np.lib.stride_tricks.sliding_window_view(
        np.pad(x, [(0, 0), *pads]), reach, tuple(range(1, x.ndim))
    )
    return view[(slice(None), *(slice(None, None, step) for step in (*stride, *dilation)))]


def _convolved(node, x):
    axes = x.ndim - 1
    stride, dilation = (np.broadcast_to(v, axes) for v in (node.stride, node.dilation))
    padding = node.padding if isinstance(node.padding, str) else np.broadcast_to(node.padding, axes)
    view = _windows(x, node.weight.shape[2:], stride, padding, dilation)
    per_group, inputs = len(node.weight) // node.groups, node.weight.shape[1]
    channels = []
    for index, weight in enumerate(node.weight):
        first = index // per_group * inputs
        terms = np.moveaxis(view[first : first + inputs], 0, axes) * weight
        channels.append(terms.sum(axis=tuple(range(axes, terms.ndim))) + node.bias[index])
    return np.array(channels)


class Euler:
    """One window, node by node, in float64. Nodes must be listed in the order in which they run.

    An edge from a node that has not run yet carries that node's value of the step before.
    """

    def __init__(self, nodes, edges, shapes, reset="zero"):
        self.nodes, self.edges, self.reset = nodes, edges, reset
        self.values = {name: np.zeros(shapes[name]) for name in nodes}
        self.current = dict.fromkeys(nodes, 0.0)
        self.voltage = {name: getattr(node, "v_leak", 0.0) for name, node in nodes.items()}
        self.history = {name: [] for name in nodes}
        self.margin = np.inf  # how near a voltage has come to its threshold

    def step(self, inputs):
        for name, node in self.nodes.items():
            total = sum(self.values[a] for a, b in self.edges if b == name)
            self.values[name] = inputs[name] if name in inputs else self._node(name, node, total)
        return self.values

    def _node(self, name, node, x):
        match type(node).__name__:
            case "Output":
                return x
            case "Linear" | "Affine":
                return np.einsum("...oi,...i->...o", node.weight, x) + getattr(node, "bias", 0)
            case "Scale":
                return node.scale * x
            case "Flatten":
                return x.reshape(self.values[name].shape)
            case "Conv1d" | "Conv2d":
                return _convolved(node, x)
            case "SumPool2d" | "AvgPool2d" as kind:
                view = _windows(x, node.kernel_size, node.stride, node.padding, (1, 1))
                return (np.sum if kind == "SumPool2d" else np.mean)(view, axis=(3, 4))
            case "Delay":
                past = self.history[name] = [x, *self.history[name]]
                steps = np.rint(node.delay / DT)
                return sum(np.where(steps == ago, value, 0) for ago, value in enumerate(past))
            case "Threshold":
                return self._fires(x, node.threshold)
        return self._neuron(name, node, x)

    def _neuron(self, name, node, x):
        v = self.voltage[name]
        if hasattr(node, "tau_syn"):
            i = self.current[name]
            x = self.current[name] = i + DT / node.tau_syn * (node.w_in * x - i)
        if hasattr(node, "v_leak"):
            tau = node.tau if hasattr(node, "tau") else node.tau_mem
            v = v + DT / tau * (node.v_leak - v + node.r * x)
        else:
            v = v + DT * node.r * x
        self.voltage[name] = v
        if not hasattr(node, "v_threshold"):
            return v
        fired = self._fires(v, node.v_threshold)
        after = node.v_reset if self.reset == "zero" else v - node.v_threshold
        self.voltage[name] = np.where(fired, after, v)
        return fired

    def _fires(self, v, threshold):
        self.margin = min(self.margin, np.min(np.abs(v - threshold) / (1 + np.abs(v).max())))
        return (v > threshold).astype(float)
