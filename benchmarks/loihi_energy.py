"""Our Loihi 1 estimate beside SANA-FE's, on the same networks, spikes and cores.

SANA-FE is GPL and no dependency of neurodec. Install it apart, and put it on the path:

    pip install --target build/sanafe sanafe==2.2.9
    PYTHONPATH=build/sanafe python benchmarks/loihi_energy.py

Both use the same cost for each event, so this checks our counting and our simpler model of time,
not the costs. SANA-FE runs the neurons itself, and its spikes must equal ours.
"""

import sys
from itertools import pairwise
from typing import Any

import numpy as np

from neurodec.compiler.program import INPUT_SHIFT, Dense, Layer, Neurons, Program
from neurodec.targets.lava.timing import plan_timing
from neurodec.targets.loihi.chip import load_chip
from neurodec.targets.loihi.estimate import estimate
from neurodec.targets.loihi.mapping import Core, map_to_cores
from neurodec.targets.reference import ReferenceEngine

STEPS = 100
VOLTAGE_DECAY = 3584  # of 4096. SANA-FE's neuron has no synaptic current, so ours has none here
# (layer sizes, the share of inputs that fire in a step, whether the first layer is recurrent)
NETWORKS = (
    ((48, 64, 64, 7), 0.15, False),
    ((100, 128, 128, 16), 0.013, False),
    ((64, 256, 10), 0.1, True),
    ((784, 512, 128, 10), 0.05, False),
)


def network(sizes: tuple[int, ...], rate: float, recurrent: bool) -> Program:
    """Random even weights, none of them zero, and thresholds at which a few percent fire."""
    rng = np.random.default_rng(0)

    def weights(*shape: int) -> np.ndarray:
        return (2 * rng.integers(1, 64, shape) * rng.choice([-1, 1], shape)).astype(np.int32)

    layers = [Layer(name="input", shape=sizes[:1])]
    for index, (inputs, size) in enumerate(pairwise(sizes)):
        synapses = [Dense(source=index, weight=weights(size, inputs))]
        if recurrent and not index:
            synapses.append(Dense(source=1, weight=weights(size, size) // 8 * 2, recurrent=True))
        threshold = int(170 * np.sqrt(inputs * (0.06 if index else rate)))
        zeros = np.zeros(size, np.int32)
        neurons = Neurons(
            current_decay=zeros,
            voltage_decay=zeros + VOLTAGE_DECAY,
            drive=zeros,
            threshold=zeros + (threshold << INPUT_SHIFT),
            reset="zero",
            reset_value=zeros,
            initial_current=zeros,
            initial_voltage=zeros,
            emits="spikes",
        )
        name = f"layer{index + 1}"
        layers.append(Layer(name=name, shape=(size,), synapses=tuple(synapses), dynamics=neurons))
    return Program(layers=tuple(layers), outputs=(len(layers) - 1,), precision="fixed")


def simulate(
    sanafe: Any, program: Program, cores: list[Core], x: np.ndarray, steps: int
) -> dict[str, dict[str, Any]]:
    """SANA-FE's results for one window, by its model of time. The input has a core of its own."""
    architecture, net = sanafe.load_loihi(), sanafe.Network()
    groups = [net.create_neuron_group("input", program.layers[0].size)]
    for number, neuron in enumerate(groups[0]):
        spikes = {"spikes": x[:, number].astype(bool).tolist()}
        neuron.set_attributes(soma_hw_name=f"loihi_inputs[{number}]", model_attributes=spikes)
    for layer in program.layers[1:]:
        assert isinstance(layer.dynamics, Neurons) and layer.dynamics.threshold is not None
        model = {
            "threshold": float(layer.dynamics.threshold[0] >> INPUT_SHIFT),
            "leak_decay": VOLTAGE_DECAY / 4096,
            "reset": 0.0,
            "reset_mode": "hard",
        }
        groups.append(
            net.create_neuron_group(layer.name, layer.size, model_attributes=model, log_spikes=True)
        )
    for layer, group in zip(program.layers, groups, strict=True):
        for synapses in layer.synapses:
            weights = {"weight": synapses.weight.T.astype(float).ravel().tolist()}
            groups[synapses.source].connect_neurons_dense(group, weights)
    places = [(core.layer, core.neurons.tolist()) for core in cores]
    for number, (index, neurons) in enumerate([*places, (0, range(program.layers[0].size))]):
        for neuron in neurons:
            groups[index][neuron].map_to_core(architecture.tiles[number // 4].cores[number % 4])
    results = {}
    for timing in ("detailed", "simple"):
        chip = sanafe.SpikingChip(architecture)
        chip.load(net)
        results[timing] = chip.sim(steps, timing, processing_threads=1, spike_trace=True)
    return results


def differing_spikes(
    program: Program, lags: list[int], x: np.ndarray, trace: list[Any]
) -> tuple[int, int]:
    """Our spikes, and how many of the window's differ in SANA-FE, where each layer lags."""
    ours = ReferenceEngine(program.probed()).run(x[np.newaxis])[0]
    theirs = np.zeros_like(ours)
    names = [layer.name for layer in program.layers]
    starts = np.cumsum([0, 0, *(layer.size for layer in program.layers[1:])])
    for step, fired in enumerate(trace):
        for address in fired:
            index = names.index(address.group_name)
            if index and 0 <= step - lags[index] < len(x):
                theirs[step - lags[index], starts[index] + address.neuron_offset] = 1
    return int(ours.sum()), int((ours != theirs).sum())


def main() -> int:
    try:
        import sanafe
    except ImportError:
        print(__doc__, file=sys.stderr)
        return 2
    chip, differences = load_chip("loihi1"), 0
    print(f"One window of {STEPS} steps of random spikes. All figures are estimates.\n")
    for sizes, rate, recurrent in NETWORKS:
        program = network(sizes, rate, recurrent)
        x = np.random.default_rng(1).random((STEPS, sizes[0])) < rate
        cores, lags = map_to_cores(program, chip), plan_timing(program).lags
        ours = estimate(program, cores, lags, chip.costs, x[np.newaxis])
        results = simulate(sanafe, program, cores, x, STEPS + max(lags))
        theirs, simple = results["detailed"], results["simple"]
        spikes, differing = differing_spikes(program, lags, x, theirs["spike_trace"])
        differences += differing
        title = "-".join(map(str, sizes)) + (", recurrent" if recurrent else "")
        print(f"{title}: {len(cores)} cores, {spikes} spikes, {differing} differ in SANA-FE")
        for name, our, their in (
            ("energy (uJ)", ours.energy_j[0] * 1e6, theirs["energy"]["total"] * 1e6),
            ("latency (ms)", ours.latency_s[0] * 1e3, theirs["sim_time"] * 1e3),
            ("  without congestion", ours.latency_s[0] * 1e3, simple["sim_time"] * 1e3),
        ):
            print(f"  {name:20} ours {our:8.3f}  SANA-FE {their:8.3f}  ratio {our / their:.3f}")
    return 1 if differences else 0


if __name__ == "__main__":
    sys.exit(main())
