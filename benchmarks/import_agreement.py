"""How often an imported network gives its framework's own spikes, for each neuron and setting.

Each model goes through from_torch, save and load, and then runs on each target. The same snnTorch
models also go through snnTorch's own NIR exporter, and are loaded with the right --reset.
"""

import argparse
import itertools
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nir
import numpy as np
import snntorch
import torch
from snntorch.export_nir import export_to_nir
from torch import nn

import neurodec

INPUTS, SIZES, STEPS = 20, (32, 8), 40


def linear(index: int, gain: float) -> nn.Linear:
    layer = nn.Linear((INPUTS, *SIZES)[index], SIZES[index])
    layer.weight.data *= gain
    return layer


def snntorch_models() -> Iterator[tuple[str, nn.Module, str | None]]:
    kinds = ("Leaky", "Synaptic", "RLeaky", "RSynaptic")
    for kind, reset, delay in itertools.product(kinds, ("subtract", "zero", "none"), (True, False)):
        if kind == "RSynaptic" and not delay:
            continue  # with init_hidden, snnTorch itself raises an error
        torch.manual_seed(0)
        layers: list[nn.Module] = []
        for index, size in enumerate(SIZES):
            options: dict[str, Any] = {"beta": 0.6 + 0.3 * torch.rand(size), "init_hidden": True}
            options |= {"threshold": torch.ones(size), "reset_mechanism": reset}
            options |= {"alpha": torch.full((size,), 0.5)} if "Synaptic" in kind else {}
            options |= {"linear_features": size} if kind.startswith("R") else {}
            layers += [linear(index, 5), getattr(snntorch, kind)(reset_delay=delay, **options)]
        label = f"{kind}, {reset}, reset_delay={delay}"
        yield label, nn.Sequential(*layers), None if reset == "none" else reset


def norse_models() -> Iterator[tuple[str, nn.Module, None]]:
    import norse.torch as norse

    for kind in ("LIFCell", "LIFBoxCell", "LIFRecurrentCell", "IAFCell", "LICell", "LIBoxCell"):
        torch.manual_seed(0)
        cell = getattr(norse, kind)(*[SIZES[0]] * 2 * ("Recurrent" in kind), dt=0.002)
        layers = (linear(0, 15), cell, linear(1, 10), norse.LIFCell())
        yield f"Norse {kind}", norse.SequentialState(*layers), None


def own_spikes(module: nn.Module, x: np.ndarray) -> np.ndarray:
    outputs, state = [], None
    for frame in torch.from_numpy(x).unbind(1):
        if type(module) is nn.Sequential:
            output = module(frame)
        else:
            output, state = module(frame, state)
        outputs.append(output.detach().numpy())
    return np.stack(outputs, axis=1)


def agreement(network: neurodec.Network, target: str, x: np.ndarray, spikes: np.ndarray) -> float:
    with neurodec.compile(network, target) as engine:
        return float((engine.run(x) == spikes).all(axis=(1, 2)).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", default="reference,native,onnx", help="add lava if you wish")
    parser.add_argument("--windows", type=int, default=500)
    arguments = parser.parse_args()
    logging.getLogger("neurodec").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    targets, example = arguments.targets.split(","), torch.zeros(1, INPUTS)
    x = (np.random.default_rng(0).random((arguments.windows, STEPS, INPUTS)) < 0.3).astype("f4")

    print(f"Windows with identical output spikes, of {len(x)} random ones (measured)")
    print(f"{'':40}{'firing':>10}" + "".join(f"{name:>10}" for name in (*targets, "exporter")))
    ours, exported = [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.nir"
        for label, module, reset in (*snntorch_models(), *norse_models()):
            neurodec.from_torch(module, example).save(path)
            network, spikes = neurodec.load(path), own_spikes(module, x)
            shares = [agreement(network, target, x, spikes) for target in targets]
            ours.append(min(shares))
            if reset:
                nir.write(path, export_to_nir(module, example, ignore_dims=[0]))
                shares.append(agreement(neurodec.load(path, reset=reset), "reference", x, spikes))
                exported.append(shares[-1])
            print(f"{label:40}" + "".join(f"{share:10.1%}" for share in (spikes.mean(), *shares)))
    print(f"from_torch: the lowest of {len(ours)} models on any target is {min(ours):.1%}")
    kept = sum(share >= 0.99 for share in exported)
    print(f"snnTorch's exporter: {kept} of {len(exported)} settings reach 99%")


if __name__ == "__main__":
    main()
