"""Follows each population of neurons from step to step, by the state that it hands on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from neurodec.errors import NeurodecError
from neurodec.importers.conventions import NO_LEAK
from neurodec.importers.graph import Node, Shape
from neurodec.importers.tracing.tape import (
    CONSTANT,
    FRAME_SHIFT,
    Frame,
    Misfit,
    OverTime,
    Rows,
    Tape,
    Unsupported,
    numbers,
)


@dataclass(frozen=True, kw_only=True)
class Model:
    """A neuron in discrete time. Each array broadcasts to the tensor of its input.

    current = (1 - current_leak) * current + input
    voltage = voltage + leak * (v_leak - voltage) + gain * current
    """

    leak: Any
    gain: Any = 1.0
    current_leak: Any = None  # None: the input is the current
    v_leak: Any = 0.0
    threshold: Any = None
    v_reset: Any = 0.0
    initial_voltage: Any = 0.0
    initial_current: Any = 0.0
    reset: str = "zero"
    dt: float | None = None  # where the framework has one


@dataclass(eq=False)
class Population:
    name: str
    place: str  # for messages
    layer: torch.nn.Module
    shape: Shape
    model: Model  # with one value a neuron in each array
    rank: int  # the axes of its tensors, without the batch axis
    inputs: list[Frame] = field(default_factory=list)  # these three have one entry a step
    spikes: list[np.ndarray] = field(default_factory=list)
    voltages: list[np.ndarray] = field(default_factory=list)

    def node(self, emits: str, dt: float) -> Node:
        model, extras = self.model, {}
        fires = model.threshold is not None and (emits == "spikes" or model.reset != "none")
        fields = {"v_threshold": model.threshold, "v_reset": model.v_reset} if fires else {}
        if fires and model.reset != "zero":
            extras["reset"] = model.reset
        if fires and emits == "voltage":
            extras["emits"] = emits
        for key, rest in (("initial_voltage", model.v_leak), ("initial_current", 0)):
            if (start := getattr(model, key)).shape and (start != rest).any():
                same = (start == start.flat[0]).all()
                extras[key] = start.flat[0].item() if same else start.reshape(-1).tolist()
        if model.current_leak is None and not model.leak.any() and (model.gain == 1).all():
            gain = model.gain if fires else model.gain / dt
            return Node("IF" if fires else "I", {"r": gain, **fields}, extras)
        steps = _steps(model.leak)
        fields |= {"r": model.gain * steps, "v_leak": model.v_leak}
        if model.current_leak is None:
            return Node("LIF" if fires else "LI", {"tau": dt * steps, **fields}, extras)
        w_in = _steps(model.current_leak)
        fields |= {"tau_mem": dt * steps, "tau_syn": dt * w_in, "w_in": w_in}
        return Node("CubaLIF" if fires else "CubaLI", fields, extras)


def _steps(leak: np.ndarray) -> np.ndarray:
    return 1 / np.where(leak == 0, 1 / NO_LEAK, leak)


@dataclass(frozen=True)
class Step:
    """One call of a framework's neuron."""

    total: torch.Tensor  # all of its input
    voltage_before: torch.Tensor
    spikes: torch.Tensor | None
    voltage: torch.Tensor
    current: torch.Tensor | None
    model: Callable[[], Model]


class Census:
    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.populations: list[Population] = []

    def record(self, step: Step) -> None:
        """Mark the step's results. The tape must be paused."""
        tape = self.tape
        results = {"spikes": step.spikes, "voltage": step.voltage}
        results = {emits: tensor for emits, tensor in results.items() if tensor is not None}
        marks: dict[str, Any]
        try:
            rows = self._rows(step.total)
            population = self._population(step, rows)
        except NeurodecError as refusal:
            marks = dict.fromkeys(results, refusal.with_traceback(None))
        else:
            time, marks = len(population.inputs), {}
            population.inputs.append(rows.frames[0][0])
            for emits, tensor in results.items():
                frame = tape.add(emits, population.shape, time=time, population=population)
                marks[emits] = rows.shadow([frame])
                values = rows.by_window(rows.arranged(numbers(tensor)), rows.groups[0])
                if emits == "spikes":
                    population.spikes.append(values != 0)
                else:
                    population.voltages.append(values.astype(np.float32))
        for emits, tensor in results.items():
            tape.marks[tensor] = marks[emits]
        if step.current is not None:
            tape.marks[step.current] = Unsupported(
                f"{tape.place} has its synaptic current used as a value, which neurodec does not "
                "support. Use its spikes or its membrane."
            )

    def _rows(self, total: torch.Tensor) -> Rows:
        tape = self.tape
        mark = tape.marks.get(total)
        if isinstance(mark, NeurodecError):
            raise mark
        if mark is None and total.ndim and len(total) == tape.windows:
            # No input has reached it yet, as in the first step of a pipeline.
            waiting = tape.add("waiting", tuple(total.shape[1:]), at=tape.place)
            mark = tape.shadow_of(waiting, waiting.shape)
        if mark is not None and not isinstance(mark, OverTime):
            rows = tape.rows([mark], total.ndim - 1 if len(total) == tape.windows else 0)
            if len(rows.groups) == 1 and len(rows.windows) == tape.windows:
                return rows
        raise Misfit(
            f"{tape.place} is not given one step of each window. "
            "Check that the example input is one step, with the batch axis first."
        )

    def _population(self, step: Step, rows: Rows) -> Population:
        tape = self.tape
        path, layer = tape.layers[-1]
        mark = tape.marks.get(step.voltage_before)
        if isinstance(mark, NeurodecError):
            raise mark
        if mark is None:
            if tape.call:
                raise Misfit(
                    f"{tape.place} starts from rest at every call, so it has no memory. Keep its "
                    "state between calls: use init_hidden=True, or return the state and take it "
                    "as an argument."
                )
            shape = rows.shape_for(rows.frames[0])
            model = self._for_each_neuron(step.model(), rows, shape)
            name = path or type(layer).__name__.lower()
            rank = step.total.ndim - 1
            self.populations.append(Population(name, tape.place, layer, shape, model, rank))
            return self.populations[-1]
        if isinstance(mark, torch.Tensor):
            frame = tape.frames[max(CONSTANT, int(mark.max()) >> FRAME_SHIFT)]
            population = frame.details.get("population")
            own = population and population.layer is layer and frame.kind == "voltage"
            if population and own and frame.time == len(population.inputs) - 1:
                return population
        raise Misfit(
            f"{tape.place} is not given the membrane that it returned in the step before. "
            "Hand each neuron's state back to it unchanged."
        )

    def _for_each_neuron(self, model: Model, rows: Rows, shape: Shape) -> Model:
        values = dict(vars(model))
        for key, value in values.items():
            if value is not None and key not in ("reset", "dt"):
                each = rows.arranged(numbers(value))
                if not np.isfinite(each).all() and (key != "threshold" or np.isnan(each).any()):
                    raise Unsupported(
                        f"{self.tape.place} has a {key} that is not finite, as after training "
                        "that diverged. Train it again."
                    )
                if (each != each[0]).any():
                    raise Unsupported(
                        f"{self.tape.place} has another {key.replace('_', ' ')} in each window. "
                        "Reset the module's state, and give all windows the same parameters."
                    )
                values[key] = each[0].reshape(shape)
        return Model(**values)
