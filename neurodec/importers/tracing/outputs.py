"""Which of the values that a module returns is the network's output."""

from dataclasses import dataclass, field

import numpy as np
import torch

from neurodec.errors import NeurodecError
from neurodec.importers.graph import Shape
from neurodec.importers.tracing.calls import Run
from neurodec.importers.tracing.neurons import Population
from neurodec.importers.tracing.tape import (
    FRAME_SHIFT,
    Frame,
    Misfit,
    OverTime,
    Unsupported,
    numbers,
)


@dataclass
class Output:
    frame: Frame  # at the last step
    time: int
    shape: Shape
    values: dict[int, np.ndarray] = field(default_factory=dict)  # by step: (windows, positions)
    total: np.ndarray | None = None  # their sum, where the module gives no more than that


def find_output(run: Run, notes: list[str]) -> Output:
    """The first tensor returned, unless a later one comes from neurons further on."""
    marks = [mark for mark, _ in run.returned[-1]]
    if not marks:
        raise Unsupported(
            "The module returns no tensor that is computed from its input by torch functions. "
            "Return its spikes or its membrane."
        )
    if isinstance(marks[0], NeurodecError):
        raise marks[0]
    chosen, reach = 0, [_populations_behind(run, mark) for mark in marks]
    for index, behind in enumerate(reach):
        chosen = index if behind > reach[chosen] else chosen
    output = _stepwise(run, chosen) if run.stepwise else _looped(run, chosen, notes)
    rest_is_state = run.stepwise and run.hands_over and not chosen
    if len(marks) > 1 and not (rest_is_state and all(behind <= reach[0] for behind in reach)):
        what = f"number {chosen + 1}"
        if population := output.frame.details.get("population"):
            kind = "spikes" if output.frame.kind == "spikes" else "membrane"
            what += f", the {kind} of {population.name!r}"
        notes.append(f"The module returns {len(marks)} tensors. The output is {what}.")
    return output


def _populations_behind(run: Run, mark: object) -> set[Population]:
    shadow = mark.shadow if isinstance(mark, OverTime) else mark
    if not isinstance(shadow, torch.Tensor) or not shadow.numel():
        return set()
    found: set[Population] = set()
    queue = [run.tape.frames[n] for n in np.unique(shadow.numpy() >> FRAME_SHIFT)]
    seen = set(queue)
    for frame in queue:
        operands = frame.operands
        if (population := frame.details.get("population")) and population not in found:
            found.add(population)
            operands = (population.inputs[-1],)
        queue += [operand for operand in operands if operand not in seen]
        seen.update(operands)
    return found


def _by_step(run: Run, shadow: torch.Tensor, values: np.ndarray) -> list[Output]:
    rows = run.tape.rows([shadow])
    arranged = rows.arranged(values)
    return [
        Output(frame, frame.time, rows.value_shape, {frame.time: by_window})
        for (frame,), group in zip(rows.frames, rows.groups, strict=True)
        if len(by_window := rows.by_window(arranged, group)) == run.tape.windows
    ]


def _stepwise(run: Run, chosen: int) -> Output:
    values, outputs = {}, []
    for step, returned in enumerate(run.returned):
        if len(returned) != len(run.returned[-1]):
            continue  # some of its results are still constants
        mark, tensor = returned[chosen]
        if isinstance(mark, NeurodecError):
            raise mark
        outputs = _by_step(run, mark, tensor) if isinstance(mark, torch.Tensor) else []
        if len(outputs) != 1:
            raise Misfit("The module's output has no batch axis. Keep one, as in its input.")
        (values[step],) = outputs[0].values.values()
    return Output(outputs[0].frame, len(run.returned) - 1, outputs[0].shape, values)


def _looped(run: Run, chosen: int, notes: list[str]) -> Output:
    mark, tensor = run.returned[-1][chosen]
    how = None
    if isinstance(mark, OverTime):
        how, mark, tensor = mark.how, mark.shadow, numbers(mark.values)
    steps = _by_step(run, mark, tensor)
    if not steps:
        raise Misfit("The module's output has no batch axis. Keep one, as in its input.")
    output = max(steps, key=lambda step: step.time)
    output.values = {time: values for step in steps for time, values in step.values.items()}
    if len(steps) == 1:
        summand = _summand(output)
        output, how = (summand, "sum") if summand else (output, "last step")
    if how:
        notes.append(f"The module returns only the {how} over time. The network gives every step.")
    if how in ("maximum", "last step"):
        notes.append(
            "neurodec's predictions sum the output over time, so they may differ from its."
        )
    if run.repeats_input:
        notes.append(
            f"The module feeds the same input for {run.x.shape[1]} steps. "
            "The network takes each step: repeat the input along the time axis."
        )
    return output


def _summand(output: Output) -> Output | None:
    """For `total += value` in a loop, perhaps scaled to a mean afterwards: the value."""
    frame, factor = output.frame, 1.0
    while frame.kind == "scale" and not frame.details["shift"].any():
        scale = frame.details["scale"]
        if scale[0] <= 0 or (scale != scale[0]).any():
            return None
        frame, factor = frame.operands[0], factor * scale[0]
    if frame.kind != "sum" or len(frame.operands) != 2:
        return None
    earlier, value = sorted(frame.operands, key=lambda operand: operand.time)
    if earlier.time != value.time - 1 or earlier.site != frame.site:
        return None
    return Output(value, value.time, output.shape, total=output.values[output.time] / factor)
