"""Tries the ways of calling a module, until one gives a network that does what the module does."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import torch
from torch import nn

from neurodec.compiler.limits import check_limit
from neurodec.errors import NeurodecError
from neurodec.importers.graph import listed
from neurodec.importers.network import Network, build_network
from neurodec.importers.tracing import calls
from neurodec.importers.tracing.assemble import Assembly
from neurodec.importers.tracing.calls import WINDOWS, Convention, Crash
from neurodec.importers.tracing.check import Differs, check
from neurodec.importers.tracing.outputs import find_output
from neurodec.importers.tracing.tape import MOST_WINDOWS, Misfit, Unsupported

_LONG_INPUTS = (256, 2048)  # steps, for a loop whose length is not an attribute
_MOST_PROBE_VALUES = 1 << 25
_STRONGER = (30.0, 1000.0)


@dataclass(frozen=True)
class _Import:
    network: Network
    silent: set[str]  # neurons that did not fire
    rank: int  # the most axes that a layer of neurons has


def import_module(module: nn.Module, example: torch.Tensor, arguments: list[Any]) -> Network:
    check_limit("weights", sum(p.numel() for p in module.parameters()), "The module")
    check_limit("neurons", prod(example.shape[1:]), "The example input")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # those of the ways that do not fit
        search = _Search(module, example, arguments)
        convention, found = search.find()
        silent = found.silent
        for gain in _STRONGER:
            with suppress(Crash):  # a module may insist on the range of its input
                silent = silent and silent & search.attempt(convention, gain).silent
    if silent:
        found.network.notes.append(
            f"No input made {listed(sorted(silent))} fire, so only the membrane was checked there."
        )
    return found.network


class _Search:
    def __init__(self, module: nn.Module, example: torch.Tensor, arguments: list[Any]) -> None:
        self.module, self.example, self.arguments = module, example, arguments
        self.failures: list[Exception] = []

    def find(self) -> tuple[Convention, _Import]:
        for convention in self._conventions():
            if found := self._tried(convention):
                if convention.time_axis in (0, 1) and found.rank > 1 and self.example.ndim > 2:
                    # Linear layers accept a spare axis, so the example may hold all steps.
                    whole = calls.as_sequence(self.example, convention)
                    if (other := self._tried(whole, final=False)) and other.rank < found.rank:
                        return whole, other
                return convention, found
        raise self._refusal()

    def _conventions(self) -> Iterator[Convention]:
        """Each is tried before the next is made, so the last failure can steer the search."""
        module, example = self.module, self.example
        shape = tuple(example.shape[1:])
        # The example's own batch size serves a module that has it built in.
        own = [len(example)] if len(example) <= MOST_WINDOWS else []
        batched = any(isinstance(a, torch.Tensor | tuple | list | dict) for a in self.arguments)
        for windows in dict.fromkeys(own if batched else [WINDOWS, *own]):
            for reset, start in product(calls.resets(module), calls.starts(module, self.arguments)):
                yield from self._layouts(Convention(shape, windows, start, reset))
            if own == [1] and not isinstance(self.failures[0], Crash):
                break  # it takes any batch, and one window alone would hide that it mixes them

    def _layouts(self, plain: Convention) -> Iterator[Convention]:
        for handover in calls.handovers(self.module):
            yield replace(plain, handover=handover)
            if getattr(self.failures[-1], "call", 0) == 0:
                break  # it failed before any state was handed over
        for axis in dict.fromkeys((0, 1, len(plain.shape) + 1)):
            yield replace(plain, time_axis=axis)
            short = isinstance(getattr(self.failures[-1], "error", None), IndexError)
            for steps in (*calls.step_counts(self.module), *(_LONG_INPUTS if short else ())):
                if plain.windows * steps * prod(plain.shape) <= _MOST_PROBE_VALUES:
                    yield replace(plain, time_axis=axis, steps=steps)
        for axis in (0, 1) if self.example.ndim > 2 else ():
            yield calls.as_sequence(self.example, replace(plain, time_axis=axis))

    def _tried(self, convention: Convention, final: bool = True) -> _Import | None:
        try:
            return self.attempt(convention)
        except (Crash, Misfit, Differs) as failure:
            self.failures.append(failure)
        except Unsupported as failure:
            if final and not any(isinstance(earlier, Differs) for earlier in self.failures):
                raise NeurodecError(str(failure)) from None
            self.failures.append(failure)
        return None

    def attempt(self, convention: Convention, gain: float = 1.0) -> _Import:
        run = calls.run(self.module, self.example, convention, gain)
        try:
            return self._imported(run, convention)
        except (Misfit, Differs) as failure:
            steps = max((len(population.inputs) for population in run.populations), default=0)
            vars(failure).update(call=run.tape.call, steps=steps)
            raise
        except RecursionError:
            raise Unsupported(
                "The module has too long a chain of operations without a neuron. "
                "Write its leaky sums as neurons, such as Leaky with reset_mechanism='none'."
            ) from None

    def _imported(self, run: calls.Run, convention: Convention) -> _Import:
        notes: list[str] = []
        output = find_output(run, notes)
        differences = []
        for early_bias in (False,) if run.stepwise else (True, False):
            assembly = Assembly(run, output, early_bias)
            ends = (convention.shape, output.shape)
            network = build_network(assembly.graph, assembly.dt, list(notes), *ends)
            try:
                check(network.program, run, assembly.neurons, output)
            except Differs as difference:
                differences.append(difference)
                continue
            used = {population for population, _ in assembly.neurons.values()}
            silent = {
                p.name
                for p in used
                if p.model.reset != "none" and p.spikes and not np.any(p.spikes)
            }
            graph = assembly.graph
            if moved := [n for n in assembly.neurons if "initial_voltage" in graph.nodes[n].extras]:
                network.notes.append(
                    f"The membrane of {listed(moved)} starts as the module's does."
                )
            return _Import(network, silent, max((p.rank for p in used), default=0))
        raise differences[0]

    def _refusal(self) -> NeurodecError:
        """The failure of the way that got furthest."""

        def progress(failure: Exception) -> tuple[bool, bool]:
            stepped = getattr(failure, "steps", 0) + getattr(failure, "call", 0) > 1
            return isinstance(failure, Differs), stepped and isinstance(failure, Misfit)

        failure = max(self.failures, key=progress)
        if isinstance(failure, NeurodecError):
            return NeurodecError(str(failure))
        assert isinstance(failure, Crash)
        refusal = NeurodecError(
            f"The module does not run on input of shape {tuple(self.example.shape)}. "
            f"{str(failure).rstrip('.')}. Give one step of input with the batch axis first, in a "
            "tuple with any other arguments that forward needs."
        )
        refusal.__cause__ = failure.error
        return refusal
