"""The ways in which modules are called, and one recorded run of a module in one such way."""

import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
import torch
from torch import nn

from neurodec.importers.graph import Shape
from neurodec.importers.tracing.frameworks import watch
from neurodec.importers.tracing.neurons import Census, Population
from neurodec.importers.tracing.operations import Watcher
from neurodec.importers.tracing.sandbox import borrowed, copied, named_modules
from neurodec.importers.tracing.tape import Misfit, Tape, numbers, tensors_in

STEPS = 24
WINDOWS = 6
_STATE_MAKERS = re.compile(r"(init|initial|zero|get_initial)_(hidden_?)?(states?|mems?)?$")
_RESETS = re.compile(r"reset$|(reset|init|clear)_(hidden_?)?(states?|mems?|membranes?|neurons?)?$")
_STEP_COUNTS = re.compile(r"step|time|seq|^T$")

Start = Callable[[nn.Module, torch.Tensor], list[Any]]  # the arguments after the input, at rest
Handover = Callable[[Any], list[Any]]  # the same for the next step, from what a step returned


@dataclass(frozen=True)
class Convention:
    shape: Shape  # of one step of one window
    windows: int
    start: Start
    reset: str | None = None  # a method of the module that brings it to rest
    handover: Handover | None = None  # None: each call has the arguments of the first
    time_axis: int | None = None  # of the input, if it has one
    steps: int = STEPS


@dataclass(frozen=True)
class Run:
    tape: Tape
    populations: list[Population]
    x: np.ndarray  # (windows, steps, positions), as the network must be given it
    returned: list[list[tuple[Any, np.ndarray]]]  # for each call and tensor, its mark and values
    stepwise: bool  # the module was called once a step
    hands_over: bool  # some of what it returned went back in as state
    repeats_input: bool  # it ran all steps itself, on one step of input


class Crash(Exception):
    """The module raised an error of its own."""

    def __init__(self, error: Exception, call: int) -> None:
        place = vars(error).get("neurodec_place", "The module")
        super().__init__(f"{place} raised {type(error).__name__}: {error}")
        self.error, self.call = error, call


def state_parameters(module: nn.Module) -> list[inspect.Parameter]:
    """The parameters of `forward`, after the input, that may be state."""
    found = []
    for parameter in list(inspect.signature(module.forward).parameters.values())[1:]:
        positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        if not positional or not (
            parameter.default is None or parameter.default is parameter.empty
        ):
            break
        found.append(parameter)
    return found


def starts(module: nn.Module, given: list[Any]) -> Iterator[Start]:
    """Guesses at the state at rest, the likeliest first."""
    if given:
        yield lambda module, x: copied(given, {}, keep_state=True)
        return
    parameters = state_parameters(module)
    required = sum(parameter.default is parameter.empty for parameter in parameters)
    if not required:
        yield lambda module, x: []
        return

    def made_by(name: str, arguments: Callable[[torch.Tensor], tuple[Any, ...]]) -> Start:
        def start(module: nn.Module, x: torch.Tensor) -> list[Any]:
            state = getattr(module, name)(*arguments(x))
            return [state] if len(parameters) == 1 else list(state)

        return start

    for name in dir(type(module)):
        if _STATE_MAKERS.match(name) and callable(getattr(module, name)):
            yield made_by(name, lambda x: ())
            yield made_by(name, lambda x: (len(x),))
            yield made_by(name, lambda x: (len(x), x.device))
            yield made_by(name, lambda x: (x,))
    yield lambda module, x: [None] * required
    if required == 1:  # a tuple that forward unpacks

        def nothing(count: int) -> Start:
            return lambda module, x: [(None,) * count]

        yield from map(nothing, range(1, 13))


def resets(module: nn.Module) -> list[str | None]:
    """The user's own methods that may bring the module to rest, and then none."""
    found: list[str | None] = []
    for name in filter(_RESETS.match, dir(type(module))):
        home = getattr(getattr(type(module), name), "__module__", None) or "torch."
        if not home.startswith(("torch.", "snntorch.", "norse.")):
            found.append(name)
    return [*found, None]


def _bring_to_rest(module: nn.Module, name: str, x: torch.Tensor) -> None:
    method, weights = getattr(module, name), [p.clone() for p in module.parameters()]
    parameters = inspect.signature(method).parameters.values()
    required = sum(parameter.default is parameter.empty for parameter in parameters)
    method(*(len(x), x.device)[:required])
    if not all(map(torch.equal, weights, module.parameters())):
        raise ValueError(f"{name} changes the weights")


def handovers(module: nn.Module) -> Iterator[Handover | None]:
    """Guesses at which of the returned values are the next step's state."""
    count = len(state_parameters(module))

    def picked(order: tuple[int, ...]) -> Handover:
        return lambda returned: [returned[index] for index in order]

    if count:
        yield picked(tuple(range(-count, 0)))
        yield lambda returned: [tuple(returned[1:])] if count == 1 else list(returned[-1])
    yield None
    if count == 1:
        yield lambda returned: [returned]
    if 1 <= count <= 4:
        yield from map(picked, permutations(range(-count - 1, 0), count))


def step_counts(module: nn.Module) -> list[int]:
    """Lengths of input that a module with a time loop of its own may insist on."""
    counts = {
        value
        for layer in named_modules(module).values()
        for key, value in vars(layer).items()
        if type(value) is int and 1 < value <= 100_000 and _STEP_COUNTS.search(key)
    }
    return sorted(counts)[-3:]


def run(module: nn.Module, example: torch.Tensor, convention: Convention, gain: float = 1.0) -> Run:
    x = _probe(example, convention, gain)
    tape = Tape(convention.windows)
    census, returned = Census(tape), []

    def marked(step: int) -> torch.Tensor:
        frame = tape.add("input", convention.shape, time=step)
        return tape.shadow_of(frame, convention.shape)

    with borrowed(module) as modules:
        for path, layer in modules.items():
            watch(path, layer, census)
        inputs = torch.from_numpy(x).to(example)
        result, axis = None, convention.time_axis
        for tape.call in range(convention.steps):
            if axis is None:
                given, shadow = inputs[:, tape.call].clone(), marked(tape.call)
            else:
                given = inputs.movedim(1, axis).contiguous().clone()
                shadow = torch.stack([marked(step) for step in range(convention.steps)], axis)
            tape.marks[given] = shadow
            try:
                if not tape.call and convention.reset:
                    _bring_to_rest(module, convention.reset, inputs)
                if tape.call and convention.handover:
                    state = convention.handover(result)
                else:
                    state = convention.start(module, inputs[:, 0].clone())
                with Watcher(tape):
                    result = module(given, *state)
            except Exception as error:
                raise Crash(error, tape.call) from error
            returned.append(
                [
                    (_frozen(tape.marks[t]), numbers(t))
                    for t in tensors_in(result)
                    if t in tape.marks
                ]
            )
            steps = max((len(population.inputs) for population in census.populations), default=0)
            looped = axis is not None or (not tape.call and steps > 1)
            refused = any(isinstance(mark, Exception) for mark, _ in returned[-1][:1])
            if looped or refused:
                break
    if axis is not None and steps < 2 and not refused:
        raise Misfit("The module has no loop over time, and does not take one step either.")
    x = x.reshape(*x.shape[:2], -1)
    repeats = looped and axis is None
    x = x[:, :1].repeat(steps, axis=1) if repeats else x[:, : steps if looped else None]
    return Run(
        tape, census.populations, x, returned, not looped, bool(convention.handover), repeats
    )


def as_sequence(example: torch.Tensor, convention: Convention) -> Convention:
    """The reading in which the example has a time axis already."""
    assert convention.time_axis in (0, 1)
    windows = example.shape[1 - convention.time_axis]
    return replace(
        convention,
        shape=tuple(example.shape[2:]),
        windows=WINDOWS if convention.windows == WINDOWS else windows,
        steps=example.shape[convention.time_axis],
    )


def _frozen(mark: Any) -> Any:
    return mark.clone() if isinstance(mark, torch.Tensor) else mark


def _probe(example: torch.Tensor, convention: Convention, gain: float) -> np.ndarray:
    """Windows that range from input like the example's to input that is far too strong."""
    random = np.random.default_rng(0)
    shape = (convention.windows, convention.steps, *convention.shape)
    values = np.nan_to_num(numbers(example), posinf=0, neginf=0).reshape(-1)
    scale = np.abs(values).max() or 1.0
    x = np.empty(shape, np.float32)
    for window in range(convention.windows):
        draws = random.random(shape[1:], np.float32)
        kind = window % WINDOWS if convention.windows > 1 else 3
        if kind == 0 and values.any():
            x[window] = random.choice(values, shape[1:])
        elif kind <= 1:
            x[window] = scale * (draws < 0.3)
        else:  # a steady part, which slow neurons build up, and a part that changes
            steady = random.normal(size=shape[2:])
            x[window] = scale * 4.0 ** (kind - 2) * (steady + 2 * draws - 1)
    return x * np.float32(gain)
