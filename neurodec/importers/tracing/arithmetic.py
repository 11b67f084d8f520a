"""What each torch function that computes something adds to the tape."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import torch

from neurodec.importers.tracing.tape import (
    FRAME_SHIFT,
    Frame,
    Mark,
    OverTime,
    Tape,
    Unsupported,
    numbers,
    trimmed,
)

_SMALL_MATRIX = 1 << 16
_FEW = 8  # a sum over an axis up to this long is a sum of its slices


@dataclass(frozen=True)
class Call:
    tape: Tape
    name: str
    operands: list[Any]
    options: dict[str, Any]
    result: torch.Tensor

    def argument(self, position: int, name: str, default: Any = None) -> Any:
        if position < len(self.operands):
            return self.operands[position]
        return self.options.get(name, default)

    def shadow(self, value: Any) -> torch.Tensor | None:
        return self.tape.marks.get(value) if isinstance(value, torch.Tensor) else None

    def only_input(self) -> torch.Tensor:
        """The shadow of the first operand, which must be the only one that is not constant."""
        shadow, *others = map(self.shadow, (*self.operands, *self.options.values()))
        if shadow is None or any(other is not None for other in others):
            raise self.refusal(f"calls {self.name} with weights that depend on the input")
        return shadow

    def refusal(self, what: str) -> Unsupported:
        return Unsupported(
            f"{self.tape.place} {what}, which neurodec does not support. Replace it with layers "
            "listed in docs/models.md, or import only the part of the module that has none."
        )

    def unknown(self) -> Unsupported:
        return self.refusal(f"calls {self.name}")


def scaled(call: Call, shadow: torch.Tensor, scale: Any, shift: Any = 0.0) -> torch.Tensor:
    """scale * x + shift, element by element."""
    tape = call.tape
    shape = np.broadcast_shapes(shadow.shape, np.shape(scale), np.shape(shift))
    rows = tape.rows([shadow.expand(shape)])
    constants = {"scale": rows.arranged(scale), "shift": rows.arranged(shift)}

    def make(operands: tuple[Frame, ...], group: np.ndarray) -> Frame:
        if any((values[group] != values[group[0]]).any() for values in constants.values()):
            raise call.refusal("uses values that are random, or differ from window to window")
        details: dict[str, Any] = {key: v[group[0]].copy() for key, v in constants.items()}
        return tape.add("scale", rows.shape_for(operands), operands, **details)

    return tape.apply(rows, make)


def _summed(tape: Tape, shadows: list[torch.Tensor]) -> torch.Tensor:
    rows = tape.rows(shadows)
    return tape.apply(rows, lambda parts, _: tape.add("sum", rows.shape_for(parts), parts))


def _add(call: Call) -> Mark:
    name, alpha = call.name.rstrip("_"), call.options.get("alpha", 1)
    values = [call.operands[0], call.argument(1, "other")]
    factors = [1, alpha if name == "add" else -alpha]
    if name == "rsub":
        factors.reverse()
    shadows = [call.shadow(value) for value in values]
    terms = [(s, factor) for s, factor in zip(shadows, factors, strict=True) if s is not None]
    if len(terms) == 2:
        return _summed(call.tape, [s if f == 1 else scaled(call, s, f) for s, f in terms])
    constant = 0 if shadows[0] is None else 1
    return scaled(call, *terms[0], factors[constant] * numbers(values[constant]))


def _multiply(call: Call) -> Mark:
    values = [call.operands[0], call.argument(1, "other")]
    first, second = map(call.shadow, values)
    if first is not None and second is None:
        return scaled(call, first, numbers(values[1]))
    if first is None and second is not None:
        return scaled(call, second, numbers(values[0]))
    raise call.refusal("multiplies two values that both depend on the input")


def _divide(call: Call) -> Mark:
    shadow, divisor = call.only_input(), numbers(call.argument(1, "other"))
    if call.options.get("rounding_mode") or not divisor.all():
        raise call.refusal("divides with rounding, or by zero")
    return scaled(call, shadow, 1 / divisor)


def _batch_norm(call: Call) -> Mark:
    shadow = call.only_input()
    if call.argument(5, "training"):
        raise call.refusal("normalises by the statistics of each batch")
    names = {"running_mean": 0.0, "running_var": 1.0, "weight": 1.0, "bias": 0.0}
    given = [(call.argument(n, name), names[name]) for n, name in enumerate(names, start=1)]
    mean, variance, weight, bias = (
        numbers(default if value is None else value).reshape(-1, *[1] * (shadow.ndim - 2))
        for value, default in given
    )
    scale = weight / np.sqrt(variance + call.argument(7, "eps", 1e-5))
    return scaled(call, shadow, scale, bias - scale * mean)


def _layer(
    call: Call, shadow: torch.Tensor, kind: str, gives: tuple[int, ...], **details: Any
) -> torch.Tensor:
    """An operation that turns the last axes of its input into the shape `gives`."""
    tape, axes = call.tape, len(gives)
    rows = tape.rows([shadow], axes)
    takes = trimmed(rows.shape, axes)
    if len(takes) > axes and kind != "linear":
        raise call.refusal(f"calls {call.name} on several items of one window")
    shape = takes[:-axes] + gives
    return tape.apply(
        rows,
        lambda operands, _: tape.add(kind, shape, operands, takes=takes, **details),
        rows.shape[:-axes] + gives,
    )


def _linear(call: Call) -> Mark:
    shadow, weight = call.only_input(), call.argument(1, "weight")
    if weight.ndim != 2:
        raise call.refusal(f"calls {call.name} with a weight of shape {tuple(weight.shape)}")
    bias = call.argument(2, "bias")
    weight = weight if call.name == "linear" else weight.T
    return _layer(call, shadow, "linear", (len(weight),), weight=weight, bias=bias)


def _einsum(call: Call) -> Mark:
    """Only as another way to write `x @ weight` or `x @ weight.T`."""
    equation, *values = call.operands
    values = list(values[0]) if len(values) == 1 and isinstance(values[0], list | tuple) else values
    terms = re.split(",|->", str(equation).replace(" ", ""))
    if len(values) == 2 and len(terms) == 3:
        first = 0 if call.shadow(values[0]) is not None else 1
        x, matrix, result = terms[first], terms[1 - first], terms[2]
        summed, kept = x[-1:], result[-1:]
        letters = x.replace("...", ".") + kept
        if x[:-1] == result[:-1] and len(set(letters)) == len(letters):
            for name, order in (("matmul", summed + kept), ("linear", kept + summed)):
                if matrix == order:
                    operands = [values[first], values[1 - first]]
                    return _linear(replace(call, name=name, operands=operands))
    raise call.refusal(f"calls einsum as {equation!r}, not as a matrix on the last axis")


def _relu(call: Call) -> Mark:
    """It changes nothing in spikes, where Norse's own models apply it."""
    shadow = call.only_input()
    frames = [call.tape.frames[n] for n in np.unique(shadow.numpy() >> FRAME_SHIFT)]
    seen = set(frames)
    for frame in frames:
        if frame.kind == "scale":
            keeps_sign = min(frame.details["scale"].min(), frame.details["shift"].min()) >= 0
        else:
            keeps_sign = frame.kind in ("zero", "spikes", "select", "sum", "max_pool", "avg_pool")
        if not keeps_sign:
            raise call.refusal("calls relu on values other than spikes")
        if frame.kind != "spikes":
            frames += [operand for operand in frame.operands if operand not in seen]
            seen.update(frame.operands)
    return shadow if call.result is call.operands[0] else shadow.clone()


def _each_axis(value: Any, axes: int) -> tuple[int, ...]:
    counts = tuple(int(count) for count in np.atleast_1d(value))
    return (counts * axes)[:axes]


def _convolution(call: Call) -> Mark:
    axes, padding = int(call.name[4]), call.argument(4, "padding", 0)
    if padding != "same":
        padding = _each_axis(0 if padding == "valid" else padding, axes)
    return _layer(
        call,
        call.only_input(),
        "conv",
        tuple(call.result.shape[-axes - 1 :]),
        weight=call.argument(1, "weight"),
        bias=call.argument(2, "bias"),
        stride=_each_axis(call.argument(3, "stride", 1), axes),
        padding=padding,
        dilation=_each_axis(call.argument(5, "dilation", 1), axes),
        groups=call.argument(6, "groups", 1),
    )


def _pool(call: Call) -> Mark:
    shadow, axes = call.only_input(), 1 if "1d" in call.name else 2
    lengths, pooled = np.array(shadow.shape[-axes:]), np.array(call.result.shape[-axes:])
    details: dict[str, Any] = {"padding": (0,) * axes, "dilation": (1,) * axes}
    if call.name.startswith("adaptive"):
        if (lengths % pooled).any():
            raise call.refusal("pools in windows of unequal sizes")
        details["kernel"] = details["stride"] = _each_axis(lengths // pooled, axes)
    else:
        kernel = details["kernel"] = _each_axis(call.argument(1, "kernel_size"), axes)
        details["stride"] = _each_axis(call.argument(2, "stride") or kernel, axes)
        details["padding"] = _each_axis(call.argument(3, "padding", 0), axes)
        if "max" in call.name:
            details["dilation"] = _each_axis(call.argument(4, "dilation", 1), axes)
        else:
            details["counts_padding"] = call.argument(5, "count_include_pad", True)
            details["divisor"] = call.argument(6, "divisor_override")
    kind = "max_pool" if "max" in call.name else "avg_pool"
    if shadow.ndim == axes + 1:  # torch takes the batch axis for channels
        return _layer(call, shadow.unsqueeze(1), kind, (1, *pooled.tolist()), **details).squeeze(1)
    return _layer(call, shadow, kind, tuple(call.result.shape[-axes - 1 :]), **details)


def _reduce(call: Call) -> Mark:
    if call.shadow(call.argument(1, "other")) is not None:
        raise call.unknown()
    shadow, tape = call.only_input(), call.tape
    given = call.argument(1, "dim", call.options.get("axis"))
    if given is None or shadow.ndim == 0:
        raise call.refusal(f"takes the {call.name} of a whole batch")
    axes = sorted(int(axis) % shadow.ndim for axis in np.atleast_1d(given))
    if len(axes) == 1 and tape.runs_over(shadow.numpy(), axes[0]) == "time":
        if not any(frame.kind == "voltage" for frame in tape.frames):
            raise tape.across()  # before any neuron, this is no read-out
        how = call.name if call.name in ("sum", "mean") else "maximum"
        return OverTime(how, shadow.clone(), call.operands[0].clone())
    if call.name not in ("sum", "mean"):
        raise call.unknown()
    count = prod(shadow.shape[axis] for axis in axes)
    share = 1 / count if call.name == "mean" else 1.0
    moved = shadow.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
    rows = tape.rows([moved], 1)
    size, gives = prod(rows.shape), (*rows.shape[:-1], 1)
    if count <= _FEW and axes[-1] < shadow.ndim - 1:
        total = _summed(tape, list(moved.unbind(-1)))
        total = total if share == 1 else scaled(call, total, share)
    elif size * prod(gives) <= _SMALL_MATRIX:  # flat, which NIR can always state
        weight = np.kron(np.eye(prod(gives)), np.full(count, share))
        details: dict[str, Any] = {"takes": (size,), "weight": weight, "bias": None}
        total = tape.apply(
            rows, lambda parts, _: tape.add("linear", (len(weight),), parts, **details), gives
        )
    else:
        total = _layer(call, moved, "linear", (1,), weight=np.full((1, count), share), bias=None)
    return total.reshape(call.result.shape)


ARITHMETIC: dict[str, Callable[[Call], Mark]] = {
    **dict.fromkeys(("add", "sub", "subtract", "rsub"), _add),
    **dict.fromkeys(("mul", "multiply"), _multiply),
    **dict.fromkeys(("div", "divide", "true_divide"), _divide),
    **dict.fromkeys(("neg", "negative"), lambda call: scaled(call, call.only_input(), -1.0)),
    **dict.fromkeys(("linear", "matmul", "mm"), _linear),
    **dict.fromkeys(("conv1d", "conv2d"), _convolution),
    **dict.fromkeys(("sum", "mean", "max", "amax"), _reduce),
    **{
        f"{adaptive}{kind}_pool{axes}d{indices}": _pool
        for adaptive in ("", "adaptive_")
        for kind, indices in (("avg", ""), ("max", ""), ("max", "_with_indices"))
        for axes in (1, 2)
    },
    "batch_norm": _batch_norm,
    "einsum": _einsum,
    "relu": _relu,
}
