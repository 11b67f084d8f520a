"""Runs the generated C through ctypes, with threads over windows."""

import ctypes
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from neurodec.compiler.program import Program
from neurodec.targets.c.model import Model
from neurodec.targets.engine import Engine, encode
from neurodec.targets.native.build import load_library

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

# host.c's codes for what the input holds. Other dtypes are converted to float32 first.
_RAW, _FLOAT32 = 0, 1
_KINDS = {np.dtype(np.float32): 1, np.dtype(np.uint8): 2, np.dtype(bool): 2, np.dtype(float): 3}
# Neuron updates in one call: enough to hide the call, and few enough for Ctrl-C to be prompt.
_UPDATES_A_CALL = 1 << 24


def _aligned(size: int) -> np.ndarray:
    """Bytes that start on a cache line."""
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size]


def _address(array: np.ndarray) -> int:
    try:  # a third of the time of `array.ctypes`, which counts for one small window
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except TypeError:  # read-only
        return array.ctypes.data


class NativeEngine(Engine):
    def __init__(self, program: Program, target: str = "native", threads: int = 1) -> None:
        super().__init__(program, target)
        model = Model(program, vectorised=True)
        host = (Path(__file__).parent / "host.c").read_text(encoding="utf-8")
        library = load_library(model.code_files() | {"host.c": host}, "host.c")
        pointer, size, code = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
        library.host_size.restype = size
        library.host_reset.argtypes = (pointer, pointer)
        library.host_step.argtypes = (pointer, code, pointer, pointer)
        library.host_run.argtypes = (pointer, code, pointer, pointer, size, size, size)
        self._library = library
        self._parameters = model.pack_parameters(_aligned(model.storage.parameter_bytes))
        self._threads = threads
        self._pool: ThreadPoolExecutor | None = None
        self._updates_a_step = sum(layer.size for layer in program.layers)
        self._outputs = int(np.prod(self.output_shape))
        self._state_memory: list[np.ndarray] = []
        self._idle_states: list[int] = []  # `run` borrows them, so callers may share an engine
        self._stream = self._new_state()
        self._frame = np.empty(self.input_shape, np.float32)
        self._result = np.empty(self.output_shape, np.float32)
        self._step_arguments = (self._stream, _FLOAT32, *map(_address, (self._frame, self._result)))

    def run(self, x: ArrayLike) -> np.ndarray:
        windows = self._checked(x, ("batch", "time"))
        output = np.empty(windows.shape[:2] + self.output_shape, np.float32)
        if not windows.size:
            return output
        kind = _KINDS.get(windows.dtype)
        if kind is not None and (flags := windows.flags).c_contiguous and flags.aligned:
            self._run_windows(kind, windows, output)
            return output
        length = max(self._threads, self._windows_a_call(windows))
        for start in range(0, len(windows), length):
            with np.errstate(over="ignore"):
                part = np.array(windows[start : start + length], np.float32, order="C")
            self._run_windows(_FLOAT32, part, output[start : start + length])
        return output

    def step(self, frame: ArrayLike) -> np.ndarray:
        self._frame[...] = self._checked(frame, ())
        if self._library.host_step(*self._step_arguments):
            self._refuse(self._frame[np.newaxis])
        return self._result.copy()

    def _run(self, x: np.ndarray) -> np.ndarray:
        output = np.empty((*x.shape[:2], self._outputs), self._program.dtype)
        self._run_windows(_RAW, x, output)
        return output

    def _step(self, frame: np.ndarray) -> np.ndarray:
        output = np.empty(self._outputs, self._program.dtype)
        if self._library.host_step(self._stream, _RAW, _address(frame), _address(output)):
            self._refuse(frame[np.newaxis])
        return output

    def _reset(self) -> None:
        self._library.host_reset(self._stream, _address(self._parameters))

    def _release(self) -> None:
        if self._pool:
            self._pool.shutdown()

    def _new_state(self) -> int:
        memory = _aligned(self._library.host_size())
        self._state_memory.append(memory)
        self._library.host_reset(_address(memory), _address(self._parameters))
        return _address(memory)

    def _windows_a_call(self, x: np.ndarray) -> int:
        return max(1, _UPDATES_A_CALL // (self._updates_a_step * x.shape[1]))

    def _run_windows(self, kind: int, x: np.ndarray, output: np.ndarray) -> None:
        if len(x) == 1:
            self._work(kind, x, output, (0,), 1)
            return
        length, threads = self._windows_a_call(x), min(self._threads, len(x))
        if threads > 1:  # several shares a thread, as windows differ in their work
            length = min(length, -(-len(x) // (8 * threads)))
        starts = iter(range(0, len(x), length))
        if threads == 1:
            self._work(kind, x, output, starts, length)
            return
        if self._pool is None:
            from concurrent.futures import ThreadPoolExecutor

            self._pool = ThreadPoolExecutor(self._threads - 1, "neurodec")
        job = (kind, x, output, starts, length)
        others = [self._pool.submit(self._work, *job) for _ in range(threads - 1)]
        try:
            self._work(*job)
        finally:
            for _ in starts:  # after an error or Ctrl-C, leave the others nothing to take
                pass
            for other in others:
                other.result()

    def _work(
        self, kind: int, x: np.ndarray, output: np.ndarray, starts: Iterable[int], length: int
    ) -> None:
        """Take shares of windows from `starts`, which the threads have in common."""
        try:
            state = self._idle_states.pop()
        except IndexError:
            state = self._new_state()
        source, destination, (batch, steps) = _address(x), _address(output), x.shape[:2]
        try:
            for start in starts:
                end = min(start + length, batch)
                if self._library.host_run(state, kind, source, destination, start, end, steps):
                    self._refuse(x[start:end])
        finally:
            self._idle_states.append(state)

    def _refuse(self, x: np.ndarray) -> NoReturn:
        encode(self._program, x)  # it knows the cause, and raises
        raise AssertionError("the generated C refused an input that the reference takes")
