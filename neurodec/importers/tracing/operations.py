"""Watches every torch function that a module calls, and writes the ones we know to the tape."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from neurodec.errors import NeurodecError
from neurodec.importers.tracing.arithmetic import ARITHMETIC, Call
from neurodec.importers.tracing.tape import (
    CONSTANT,
    FRAME_SHIFT,
    Mark,
    OverTime,
    Tape,
    Unsupported,
    numbers,
    tensors_in,
)

# They only move elements about, so they do the same to a shadow.
_MOVES = {
    *("__getitem__", "select", "narrow", "index_select", "unbind", "split", "tensor_split"),
    *("chunk", "stack", "cat", "concat", "concatenate", "hstack", "vstack", "pad", "unfold"),
    *("reshape", "flatten", "unflatten", "ravel", "squeeze", "unsqueeze", "permute", "transpose"),
    *("t", "T", "mT", "swapaxes", "swapdims", "movedim", "moveaxis", "flip", "roll"),
    *("expand", "broadcast_to", "repeat", "repeat_interleave", "tile"),
    *("squeeze_", "unsqueeze_", "transpose_"),
}
_RESHAPES = {"view", "view_as", "reshape_as"}
_COPIES = {"clone", "contiguous", "to", "type", "type_as", "float", "double", "cpu", "cuda"}
_ALIASES = {"detach", "detach_", "data", "requires_grad_", "as_tensor", "positive"}
_DROPOUTS = {f"{kind}dropout{axes}" for kind in ("", "alpha_") for axes in ("", "1d", "2d", "3d")}
_FILLS = {
    *(f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")),
    *(f"new_{kind}" for kind in ("zeros", "ones", "full", "empty", "tensor")),
    *("zero_", "fill_"),
}
_SHAPE_FROM_OTHER = {"view_as", "reshape_as", "expand_as", "type_as", "to"}
_OPERATORS = {"truediv": "div", "rtruediv": "rdiv", "radd": "add", "rmul": "mul"}
_OPERATORS |= {"iadd": "add_", "isub": "sub_", "imul": "mul_", "itruediv": "div_", "idiv": "div_"}


def _name_of(function: Any) -> str:
    name = getattr(function, "__name__", str(function))
    if name == "__get__":
        return getattr(function.__self__, "__name__", name)
    if name.startswith("__") and not name.endswith("item__"):
        return _OPERATORS.get(name[2:-2], name[2:-2])
    return name


class Watcher(TorchFunctionMode):
    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape

    def __torch_function__(
        self, function: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, tape = kwargs or {}, self.tape
        if tape.paused or not any(tensor in tape.marks for tensor in tensors_in((args, kwargs))):
            return function(*args, **kwargs)
        name = _name_of(function)
        operands, options = list(args), dict(kwargs)
        if not operands:
            operands = [options.pop(key) for key in ("input", "tensors") if key in options]
        in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if in_place and operands[0] not in tape.marks:
            operands[0] = operands[0].clone()  # a constant, which is about to be overwritten
        result = function(*args, **kwargs)
        results = list(tensors_in(args[0] if name == "__setitem__" else result))
        if not results:
            return result

        marks: list[Mark | None]
        try:
            marks = self._marks(name, function, operands, options, results)
        except NeurodecError as refusal:
            marks = [refusal.with_traceback(None)] * len(results)
        for tensor, mark in zip(results, marks, strict=True):
            old = tape.marks.get(tensor)
            if mark is None:
                tape.marks.pop(tensor, None)
            elif in_place and _can_take(old, mark):
                old.copy_(mark)  # so that views of it change too
            else:
                tape.marks[tensor] = mark
        return result

    def _marks(
        self,
        name: str,
        function: Callable,
        operands: list[Any],
        options: dict[str, Any],
        results: list[torch.Tensor],
    ) -> list[Mark | None]:
        tape, result = self.tape, results[0]
        if name in _SHAPE_FROM_OTHER:
            operands, options = operands[:1], {}
        found = [tape.marks[t] for t in tensors_in((operands, options)) if t in tape.marks]
        if name in _FILLS or not found:
            return [None] * len(results)
        for mark in found:
            if isinstance(mark, NeurodecError):
                raise mark
        first, call = found[0], Call(tape, name, operands, options, result)

        if name in _DROPOUTS and options.get("training", [*operands, True, True][2]):
            raise call.refusal("drops values at random even in evaluation mode")
        if name in _COPIES | _ALIASES | _DROPOUTS and result.dtype in _FLOATS:
            fresh = name in _COPIES and result is not operands[0]
            return [first.clone() if fresh and isinstance(first, torch.Tensor) else first]
        if any(isinstance(mark, OverTime) for mark in found):
            return [self._after_readout(call, found)]
        if name in ("__setitem__", "copy_"):
            shadow = self._shadow(operands[0])
            key = _on_cpu(operands[1]) if name == "__setitem__" else ...
            shadow[key] = self._shadow(operands[-1] if name == "__setitem__" else operands[1])
            return [shadow]
        if name in _RESHAPES and result.dtype in _FLOATS:
            return [self._shadow(operands[0]).reshape(result.shape)]
        if name == "expand_as":
            return [self._shadow(operands[0]).expand(result.shape)]
        if name in _MOVES:
            return list(self._move(function, call))
        if handler := ARITHMETIC.get(name.rstrip("_")):
            return [handler(call), *[call.unknown()] * (len(results) - 1)]
        raise call.unknown()

    def _shadow(self, value: Any) -> torch.Tensor:
        if isinstance(value, torch.Tensor) and value in self.tape.marks:
            return self.tape.marks[value]
        return torch.from_numpy(np.array(numbers(value) != 0, np.int64)) * (CONSTANT << FRAME_SHIFT)

    def _move(self, function: Callable, call: Call) -> list[torch.Tensor]:
        moved, *rest = call.operands
        if any(tensor in self.tape.marks for tensor in tensors_in((rest, call.options))):
            raise call.refusal("picks elements by their values")
        if call.name == "pad" and call.argument(3, "value"):
            raise call.refusal("pads with a value other than zero")
        single = isinstance(moved, torch.Tensor)
        shadows = self._shadow(moved) if single else [self._shadow(part) for part in moved]
        try:
            return list(tensors_in(function(shadows, *_on_cpu(rest), **call.options)))
        except (RuntimeError, TypeError):
            raise call.unknown() from None

    def _after_readout(self, call: Call, found: list[Mark]) -> Mark:
        """A count over time may be reshaped, or scaled to a rate. That changes no prediction."""
        factors = [numbers(v) for v in call.operands[1:] if call.name.rstrip("_") in ("mul", "div")]
        scales = factors and all(factor.size == 1 and factor > 0 for factor in factors)
        if len(found) == 1 and (scales or call.name in {*_RESHAPES, "squeeze", "reshape"}):
            return found[0]
        raise Unsupported(
            f"{self.tape.place} calls {call.name} on a result over all steps, and a network gives "
            "one step at a time. Import the part of the module that comes before it."
        )


_FLOATS = (torch.float32, torch.float64)


def _can_take(old: Any, new: Mark) -> bool:
    both = isinstance(old, torch.Tensor) and isinstance(new, torch.Tensor)
    return both and old is not new and old.shape == new.shape and 0 not in old.stride()  # type: ignore[union-attr]


def _on_cpu(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_on_cpu, value))
    return value.cpu() if isinstance(value, torch.Tensor) else value
