"""By how many steps each layer follows the input, given that Lava's synapses take one."""

from dataclasses import dataclass

from neurodec.compiler.program import Delay, Program, Synapses
from neurodec.targets.lava.stock import can_delay, is_identity


@dataclass(frozen=True)
class Timing:
    lags: list[int]
    upstream: list[set[int]]  # for each layer, all those that it depends on
    delayed_synapses: set[int]  # delay layers that are one stock DelayDense or DelaySparse

    def in_loop(self, index: int, synapses: Synapses) -> bool:
        return index in self.upstream[synapses.source]

    def steps(self, index: int, synapses: Synapses) -> int:
        """The steps that these synapses of layer `index` must take."""
        return self.lags[index] - self.lags[synapses.source] + synapses.recurrent


def plan_timing(program: Program) -> Timing:
    """The smallest lags. A loop has only the steps of its recurrent synapses, so it has one lag."""
    upstream = [_upstream(program, index) for index in range(len(program.layers))]
    delayed = {
        index
        for index, layer in enumerate(program.layers)
        if isinstance(layer.dynamics, Delay)
        and layer.bias is None
        and len(layer.synapses) == 1
        and index not in upstream[index]
        and can_delay(program, layer.synapses[0], int(layer.dynamics.steps.max()))
    }
    timing = Timing([0] * len(program.layers), upstream, delayed)
    settled = False
    while not settled:
        settled = True
        for index, layer in enumerate(program.layers):
            for synapses in layer.synapses:
                wire = is_identity(synapses) and index not in delayed
                free = wire or synapses.recurrent or timing.in_loop(index, synapses)
                if (earliest := timing.lags[synapses.source] + (not free)) > timing.lags[index]:
                    timing.lags[index], settled = earliest, False
    return timing


def _upstream(program: Program, index: int) -> set[int]:
    found: set[int] = set()
    waiting = [index]
    while waiting:
        sources = {synapses.source for synapses in program.layers[waiting.pop()].synapses}
        waiting += sources - found
        found |= sources
    return found
