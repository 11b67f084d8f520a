"""The few CUDA runtime calls that we need, through ctypes, as a stock board has no pycuda."""

import ctypes
import ctypes.util
from glob import glob
from typing import Any, List

import numpy as np

from .backend import RunnerError

_TO_DEVICE, _TO_HOST = 1, 2


def _load_runtime() -> ctypes.CDLL:
    installed = sorted(glob("/usr/local/cuda/lib64/libcudart.so*"))
    for name in ["libcudart.so", *installed, ctypes.util.find_library("cudart")]:
        try:
            if name:
                return ctypes.CDLL(name)
        except OSError:
            continue
    raise RunnerError(
        "The CUDA runtime, libcudart.so, was not found. Run: sudo apt install nvidia-jetpack, "
        "or add its folder to LD_LIBRARY_PATH."
    )


class Device:
    """One stream, and the memory that is used on it."""

    def __init__(self) -> None:
        self._runtime = runtime = _load_runtime()
        pointer, size = ctypes.c_void_p, ctypes.c_size_t
        runtime.cudaMalloc.argtypes = [ctypes.POINTER(pointer), size]
        runtime.cudaMemcpyAsync.argtypes = [pointer, pointer, size, ctypes.c_int, pointer]
        runtime.cudaStreamCreate.argtypes = [ctypes.POINTER(pointer)]
        for name in ("cudaFree", "cudaStreamSynchronize", "cudaStreamDestroy"):
            getattr(runtime, name).argtypes = [pointer]
        runtime.cudaGetErrorString.restype = ctypes.c_char_p

        stream, version = pointer(), ctypes.c_int()
        self._call("cudaRuntimeGetVersion", ctypes.byref(version))
        self._call("cudaStreamCreate", ctypes.byref(stream))
        self.version = f"{version.value // 1000}.{version.value % 1000 // 10}"
        self.stream = stream.value or 0
        self._allocations: List[int] = []

    def _call(self, name: str, *arguments: Any) -> None:
        status = getattr(self._runtime, name)(*arguments)
        if status:
            reason = self._runtime.cudaGetErrorString(status).decode("ascii", "replace")
            raise RunnerError(
                f"{name} failed: {reason}. Check that the GPU has memory free, "
                "and that this user is in the group video."
            )

    def allocate(self, floats: int) -> int:
        address = ctypes.c_void_p()
        self._call("cudaMalloc", ctypes.byref(address), 4 * floats)
        self._allocations.append(address.value or 0)
        return self._allocations[-1]

    def upload(self, address: int, array: np.ndarray) -> None:
        arguments = address, array.ctypes.data, array.nbytes, _TO_DEVICE, self.stream
        self._call("cudaMemcpyAsync", *arguments)

    def download(self, array: np.ndarray, address: int) -> None:
        """The array is filled once `wait` returns."""
        arguments = array.ctypes.data, address, array.nbytes, _TO_HOST, self.stream
        self._call("cudaMemcpyAsync", *arguments)

    def wait(self) -> None:
        self._call("cudaStreamSynchronize", self.stream)

    def close(self) -> None:
        """Statuses are ignored, so that an earlier fault is the one that is reported."""
        while self._allocations:
            self._runtime.cudaFree(self._allocations.pop())
        self._runtime.cudaStreamDestroy(self.stream)
