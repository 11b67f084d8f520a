"""The record of a run: which value of the network each element of each tensor is.

A Frame is one value of the network at one step. A tensor that depends on the input has a shadow
of its own shape, whose elements are addresses: frame, window, position. Reshaping, indexing and
stacking are simply repeated on the shadow, so no layout of time and batch needs rules of its own.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import torch
from torch.utils.weak import WeakIdKeyDictionary

from neurodec.errors import NeurodecError
from neurodec.importers.graph import Shape

FRAME_SHIFT, WINDOW_SHIFT = 42, 28
POSITION_MASK = (1 << WINDOW_SHIFT) - 1
MOST_WINDOWS = 1 << (FRAME_SHIFT - WINDOW_SHIFT)
_WINDOW_MASK = (MOST_WINDOWS - 1) << WINDOW_SHIFT
ZERO, CONSTANT = 0, 1  # the frames of elements that do not depend on the input


class Unsupported(NeurodecError):
    """The module does something that a Program cannot."""


class Misfit(NeurodecError):
    """The run makes no sense, perhaps because the module is meant to be called in another way."""


@dataclass(frozen=True, eq=False)
class Frame:
    number: int
    kind: str
    shape: Shape
    operands: tuple["Frame", ...]
    time: int
    name: str  # for its node
    site: int  # the same for what one piece of code makes at each step
    details: dict[str, Any]

    @property
    def size(self) -> int:
        return prod(self.shape)


@dataclass(frozen=True)
class OverTime:
    """Marks the sum, mean or maximum over time of `values`."""

    how: str
    shadow: torch.Tensor
    values: torch.Tensor


# A refusal marks a tensor too. It is raised only if the output turns out to depend on it.
Mark = torch.Tensor | OverTime | NeurodecError


@dataclass(frozen=True)
class Rows:
    """Tensors of one shape, seen as rows that each hold one window's values at one step."""

    order: list[int]  # the axes, with those of time and batch first
    outer: Shape
    shape: Shape  # of a row
    windows: np.ndarray  # of each row
    groups: list[np.ndarray]  # rows that differ only in their window
    frames: list[tuple[Frame, ...]]  # of each group, one for each tensor

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """Values that broadcast to the tensors, as (rows, positions)."""
        full = np.array([*self.outer, *self.shape], int)[np.argsort(self.order)]
        return np.broadcast_to(values, full).transpose(self.order).reshape(len(self.windows), -1)

    def by_window(self, arranged: np.ndarray, group: np.ndarray) -> np.ndarray:
        return arranged[group[np.unique(self.windows[group], return_index=True)[1]]]

    @property
    def value_shape(self) -> Shape:
        return _without_batch(self.shape, self.windows.max() + 1)

    def shape_for(self, frames: Sequence[Frame]) -> Shape:
        """The shape of a result. It gains no leading axes of length 1, as NIR cannot add axes."""
        shape = self.value_shape
        shorter = (f.shape for f in frames if trimmed(shape, len(f.shape)) == f.shape)
        return next(shorter, shape)

    def shadow(self, frames: Sequence[Frame], shape: Shape | None = None) -> torch.Tensor:
        """The shadow of a result with one frame a group, whose rows have `shape`."""
        shape = self.shape if shape is None else shape
        starts = self.windows << WINDOW_SHIFT
        for group, frame in zip(self.groups, frames, strict=True):
            starts[group] += frame.number << FRAME_SHIFT
        addresses = (starts[:, np.newaxis] + np.arange(prod(shape))).reshape(self.outer + shape)
        return torch.from_numpy(addresses.transpose(np.argsort(self.order)))


def _without_batch(shape: Shape, windows: int) -> Shape:
    """A batch of one window is the first axis of its row."""
    return (shape[1:] if windows == 1 and shape[:1] == (1,) else shape) or (1,)


def trimmed(shape: Shape, axes: int = 1) -> Shape:
    """Without leading axes of length 1, down to `axes` axes."""
    while len(shape) > axes and shape[0] == 1:
        shape = shape[1:]
    return shape or (1,)


def numbers(value: Any) -> np.ndarray:
    """A float64 copy."""
    if isinstance(value, torch.Tensor):
        value = value.detach().to_dense().cpu().double().numpy()
    return np.array(value, np.float64)


def tensors_in(value: Any) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)
    elif isinstance(value, dict):
        yield from tensors_in(list(value.values()))
    elif hasattr(value, "__dataclass_fields__"):
        yield from tensors_in(getattr(value, "__dict__", None))


@dataclass
class Tape:
    windows: int
    call: int = 0  # how often the module has been called before
    paused: bool = False
    layers: list[tuple[str, torch.nn.Module]] = field(default_factory=list)  # now running
    frames: list[Frame] = field(default_factory=list)
    marks: Any = field(default_factory=WeakIdKeyDictionary)
    _sites: dict[object, int] = field(default_factory=dict)
    _times: np.ndarray = field(default_factory=lambda: np.zeros(64, np.int32))

    def __post_init__(self) -> None:
        for kind in ("zero", "constant"):
            self.add(kind, (1,), time=-1)

    @contextmanager
    def pause(self) -> Iterator[None]:
        was, self.paused = self.paused, True
        try:
            yield
        finally:
            self.paused = was

    def add(
        self,
        kind: str,
        shape: Shape,
        operands: Sequence[Frame] = (),
        time: int | None = None,
        **details: Any,
    ) -> Frame:
        path, layer = self.layers[-1] if self.layers else ("", None)
        own = path and layer is not None and type(layer).__module__.startswith("torch.nn")
        name = path if own else f"{path}.{kind}".lstrip(".")
        if time is None:
            time = max([self.call, *(operand.time for operand in operands)])
        site = self._sites.setdefault((kind, path, _code_site()), len(self._sites))
        frame = Frame(len(self.frames), kind, shape, tuple(operands), time, name, site, details)
        if frame.number == len(self._times):
            self._times = np.resize(self._times, 2 * frame.number)
        self._times[frame.number] = time
        self.frames.append(frame)
        return frame

    def shadow_of(self, frame: Frame, shape: Shape) -> torch.Tensor:
        """The shadow of a tensor (windows, *shape) that is `frame`."""
        windows = np.arange(self.windows)[:, np.newaxis] << WINDOW_SHIFT
        addresses = (frame.number << FRAME_SHIFT) + windows + np.arange(prod(shape))
        return torch.from_numpy(addresses.reshape(self.windows, *shape))

    @property
    def place(self) -> str:
        """The layer that is running, to begin a message with."""
        path, layer = self.layers[-1] if self.layers else ("", None)
        kind = type(layer).__name__
        return f"Layer {path!r} ({kind})" if path else f"The forward method of {kind}"

    def rows(self, shadows: Sequence[torch.Tensor], whole_axes: int = 0) -> Rows:
        """The last `whole_axes` axes belong to a row if they can, as an operation spans them."""
        arrays = np.broadcast_arrays(*(shadow.numpy() for shadow in shadows))
        full = arrays[0].shape
        if 0 in full:
            raise Misfit(f"{self.place} is given an empty tensor. Check the example input.")
        outer = []
        for axis in (axis for axis, length in enumerate(full) if length > 1):
            spanned = axis >= len(full) - whole_axes
            if any(self.runs_over(array, axis) for array in arrays):
                if spanned:
                    raise self.across()
                outer.append(axis)
            elif not spanned and not any(np.diff(array, axis=axis).any() for array in arrays):
                outer.append(axis)  # a repeat
        order = outer + [axis for axis in range(len(full)) if axis not in outer]
        outer_shape = tuple(full[axis] for axis in outer)
        shape = tuple(full[axis] for axis in order[len(outer) :])
        table = np.stack([a.transpose(order).reshape(prod(outer_shape), -1) for a in arrays], 1)
        windows = (table & _WINDOW_MASK).max(axis=(1, 2)) >> WINDOW_SHIFT
        table &= ~_WINDOW_MASK
        alike: dict[bytes, list[int]] = {}
        for row, pattern in enumerate(table):
            alike.setdefault(pattern.tobytes(), []).append(row)
        groups = [np.array(group) for group in alike.values()]
        for group in groups:
            known = table[group[0]].max() >> FRAME_SHIFT > CONSTANT
            if known and len(set(windows[group].tolist())) < self.windows:
                raise self.across()
        frames = [tuple(self._frame(p, shape) for p in table[group[0]]) for group in groups]
        return Rows(order, outer_shape, shape, windows, groups, frames)

    def runs_over(self, addresses: np.ndarray, axis: int) -> str | None:
        """Whether an axis runs over "windows" or over "time"."""
        lines = np.moveaxis(addresses, axis, 0).reshape(addresses.shape[axis], -1)
        known, windows = lines >> FRAME_SHIFT > CONSTANT, lines & _WINDOW_MASK
        if (known & (windows != windows.max(axis=0))).any():
            return "windows"
        if self.call:  # a module that is called once a step has no axis of time
            return None
        latest = lines.max(axis=1) >> FRAME_SHIFT
        latest = latest[latest > CONSTANT]
        if len(latest) < 2 or not np.diff(self._times[latest]).all():
            return None
        return "time" if self.frames[latest[-1]].site == self.frames[latest[-2]].site else None

    def apply(
        self,
        rows: Rows,
        make: Callable[[tuple[Frame, ...], np.ndarray], Frame],
        shape: Shape | None = None,
    ) -> torch.Tensor:
        """The shadow of a result for which `make(operands, group)` gives each frame."""
        pairs = zip(rows.frames, rows.groups, strict=True)
        return rows.shadow([make(operands, group) for operands, group in pairs], shape)

    def _frame(self, pattern: np.ndarray, shape: Shape) -> Frame:
        first = self.frames[pattern[0] >> FRAME_SHIFT]
        whole = (first.number << FRAME_SHIFT) + np.arange(first.size)
        if first.number > CONSTANT and np.array_equal(pattern, whole):
            return first
        sources = [self.frames[n] for n in np.unique(pattern >> FRAME_SHIFT) if n != ZERO]
        shape = _without_batch(shape, self.windows)
        return self.add("select", shape, sources, pattern=pattern.copy(), at=self.place)

    def across(self) -> Misfit:
        return Misfit(
            f"{self.place} works across the batch or across time, and a network sees one step of "
            "one window. Check that the example input is one step, with the batch axis first."
        )


def _code_site() -> tuple[object, int] | None:
    """The instruction of the user's code that is running."""
    frame: Any = sys._getframe(1)
    while frame:
        module = frame.f_globals.get("__name__", "")
        if not module.startswith(("torch.", "neurodec.importers.", "contextlib")):
            return frame.f_code, frame.f_lasti
        frame = frame.f_back
    return None
