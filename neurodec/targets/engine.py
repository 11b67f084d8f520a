"""What all engines share: checked input, conversion to and from fixed point, and closing."""

import mmap
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from numpy.lib.npyio import NpzFile
from numpy.typing import ArrayLike

from neurodec.compiler.program import INPUT_LIMIT, Program
from neurodec.errors import NeurodecError
from neurodec.figures import Figure

AnEngine = TypeVar("AnEngine", bound="Engine")


class Engine(ABC):
    """A network that is ready to run on one target. Close it, or use it in a `with` block."""

    # False where this host's clock says nothing of the target: an emulator or a chip model.
    _timed_on_host = True

    def __init__(self, program: Program, target: str) -> None:
        self._program = program
        self._closed = False
        self.target = target
        self.input_shape = program.input_shape
        self.output_shape = program.output_shape

    def run(self, x: ArrayLike) -> np.ndarray:
        """Run windows (batch, time, *input), each from rest, to float32 (batch, time, *output).

        The state that `step` keeps is left as it is.
        """
        windows = self._checked(x, ("batch", "time"))
        batch, steps = windows.shape[:2]
        if not windows.size:
            return np.zeros((batch, steps, *self.output_shape), np.float32)
        raw = self._run(encode(self._program, windows.reshape(batch, steps, -1)))
        return decode(self._program, raw).reshape(batch, steps, *self.output_shape)

    def step(self, frame: ArrayLike) -> np.ndarray:
        """Advance by one frame (*input), keeping the state, to float32 (*output)."""
        raw = self._step(encode(self._program, self._checked(frame, ()).reshape(-1)))
        return decode(self._program, raw).reshape(self.output_shape)

    def reset(self) -> None:
        """Put the state that `step` keeps back to rest."""
        self._check_open()
        self._reset()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._release()

    def __enter__(self: AnEngine) -> AnEngine:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # A target implements these. Arrays are flat a step, C-contiguous and of the Program's dtype.

    @abstractmethod
    def _run(self, x: np.ndarray) -> np.ndarray:
        """(batch, time, inputs) to (batch, time, outputs)."""

    @abstractmethod
    def _step(self, frame: np.ndarray) -> np.ndarray:
        """(inputs,) to a new array (outputs,)."""

    @abstractmethod
    def _reset(self) -> None: ...

    def _release(self) -> None:  # noqa: B027 - most engines hold only memory
        """Free processes and devices."""

    def _figures(self, x: np.ndarray) -> dict[str, Figure | str]:
        """What only this target knows of one of the windows `x`, on average, for `bench`.

        A string in place of a figure is the reason why there is none.
        """
        return {}

    def _check_open(self) -> None:
        if self._closed:
            raise NeurodecError("This engine is closed. Call neurodec.compile for a new one.")

    def _checked(self, x: ArrayLike, axes: tuple[str, ...]) -> np.ndarray:
        self._check_open()
        return checked_input(x, axes, self.input_shape)


def checked_input(x: ArrayLike, axes: tuple[str, ...], shape: tuple[int, ...]) -> np.ndarray:
    """`x` as an array of real numbers, whose shape is the named axes and then `shape`."""
    try:
        array = np.asarray(x)
    except (TypeError, ValueError, RuntimeError) as error:
        raise NeurodecError(f"The input is not an array ({error}). Pass a NumPy array.") from error
    if array.dtype.kind not in "biuf":
        if isinstance(x, NpzFile):
            raise NeurodecError(
                "The input is a whole .npz archive. Pass its windows, as data['x']."
            )
        raise NeurodecError(f"The input holds {array.dtype} values. Pass real numbers.")
    if array.shape[len(axes) :] != shape or array.ndim < len(axes):
        wanted = ", ".join([*axes, *map(str, shape)])
        raise NeurodecError(
            f"The input has shape {array.shape}, and this network takes ({wanted}). "
            "Reshape or transpose the data, or use the model that was made for it."
        )
    return array


def chunks(x: np.ndarray, length: int) -> Iterator[np.ndarray]:
    """`x`, `length` windows at a time. A mapped file's pages are let go once they are used."""
    owner: object = x
    while isinstance(owner, np.ndarray):
        owner = owner.base
    read_only = not x.flags.writeable  # else the pages may hold changes that the file lacks
    for start in range(0, len(x), length):
        yield x[start : start + length]
        if isinstance(owner, mmap.mmap) and read_only and hasattr(mmap, "MADV_DONTNEED"):
            owner.madvise(mmap.MADV_DONTNEED)


def encode(program: Program, x: np.ndarray) -> np.ndarray:
    """Real input values in the Program's own numbers."""
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(x, np.float32)
    if x.dtype.kind == "f" and not np.isfinite(values).all():
        raise NeurodecError(
            "The input holds NaN or infinity, or a value beyond float32. "
            "Repair or remove those values."
        )
    if program.precision == "float":
        return values
    scale = np.float32(program.layers[0].scale)
    whole = np.rint(values / scale)
    if scale == 1 and ((whole != values).any() or np.abs(whole).max() > INPUT_LIMIT):
        raise NeurodecError(
            f"This fixed-point network takes spikes or counts (whole numbers up to {INPUT_LIMIT}), "
            "and the input holds other values. Give --calibration data like this input."
        )
    return np.clip(whole, -INPUT_LIMIT, INPUT_LIMIT).astype(np.int32)


def output_scales(program: Program) -> np.ndarray:
    """The real value of one unit of each output."""
    layers = [program.layers[index] for index in program.outputs]
    return np.repeat([layer.scale for layer in layers], [layer.size for layer in layers]).astype(
        np.float32
    )


def decode(program: Program, raw: np.ndarray) -> np.ndarray:
    """The Program's own output numbers, flat a step, as real values."""
    values = raw.astype(np.float32, copy=False)
    return values if program.precision == "float" else values * output_scales(program)
