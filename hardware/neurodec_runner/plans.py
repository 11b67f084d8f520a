"""Builds TensorRT engines from ONNX graphs, and caches them. It asks each release what it has."""

import hashlib
import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable

from .backend import RunnerError
from .board import board_model

_WORKSPACE_BYTES = 1 << 28  # TensorRT 8.2 allows none by default, and then finds no kernels


class TensorRTMissing(RunnerError):
    pass


def import_tensorrt() -> Any:
    try:
        import tensorrt
    except (ImportError, OSError) as error:
        raise TensorRTMissing(
            f"TensorRT does not import here ({error}). On a Jetson, use the system's python3, "
            "or a virtual environment made with --system-site-packages."
        ) from error
    return tensorrt


@lru_cache(maxsize=None)
def _logger(trt: Any) -> Any:
    """TensorRT keeps the first logger that it is given, for as long as the process lives."""
    return trt.Logger(trt.Logger.ERROR)


class Planner:
    def __init__(self, cache: Path, fp16: bool, say: Callable[[str], None]) -> None:
        self._trt = trt = import_tensorrt()
        self._cache, self._fp16, self._say = cache, fp16, say
        self.version = str(trt.__version__)
        if fp16 and not hasattr(trt.BuilderFlag, "FP16"):
            raise RunnerError(f"TensorRT {self.version} has no FP16 switch. Run without --fp16.")
        try:
            self._runtime = trt.Runtime(_logger(trt))
        except (TypeError, RuntimeError) as error:  # a null object arrives as a TypeError
            raise RunnerError(
                f"TensorRT {self.version} cannot start ({error}). "
                "Check that there is a GPU, and that this user is in the group video."
            ) from error

    def engine(self, graph: bytes) -> Any:
        identity = repr((self.version, self._fp16, board_model())).encode()
        file = self._cache / f"{hashlib.sha256(identity + graph).hexdigest()[:32]}.plan"
        with suppress(OSError):
            stored = file.read_bytes()
            digest, plan = stored[:32], stored[32:]  # a damaged plan can crash TensorRT
            if hashlib.sha256(plan).digest() == digest:
                engine = self._runtime.deserialize_cuda_engine(plan)
                if engine is not None:
                    return engine
        self._say("Building a TensorRT engine. This can take minutes, once.")
        plan = self._build(graph)
        engine = self._runtime.deserialize_cuda_engine(plan)
        if engine is None:
            raise RunnerError("TensorRT cannot load the engine that it built. Free some memory.")
        partial = file.with_suffix(f".partial-{os.getpid()}")
        try:
            self._cache.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(plan).digest() + plan)
            partial.replace(file)
        except OSError as error:
            self._say(f"The engine cannot be kept in {self._cache} ({error.strerror}).")
        return engine

    def _build(self, graph: bytes) -> bytes:
        trt = self._trt
        builder, flags = trt.Builder(_logger(trt)), 0
        if int(self.version.split(".")[0]) < 10:
            flags = 1 << int(trt.NetworkDefinitionCreationFlag.EXPLICIT_BATCH)
        network = builder.create_network(flags)
        parser = trt.OnnxParser(network, _logger(trt))
        if not parser.parse(graph):
            faults = "; ".join(str(parser.get_error(n)) for n in range(parser.num_errors))
            raise RunnerError(
                f"TensorRT {self.version} rejects the graph ({faults}). "
                "Copy the bundle again, or use its C."
            )
        config = builder.create_builder_config()
        if hasattr(config, "set_memory_pool_limit"):
            config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, _WORKSPACE_BYTES)
        else:
            config.max_workspace_size = _WORKSPACE_BYTES
        config.clear_flag(trt.BuilderFlag.TF32)  # on by default, it keeps 10 bits of each weight
        if self._fp16:
            config.set_flag(trt.BuilderFlag.FP16)
        plan = builder.build_serialized_network(network, config)
        if plan is None:
            raise RunnerError(
                f"TensorRT {self.version} failed to build the engine; its own messages say why. "
                "Close other programs to free memory, or use shorter windows."
            )
        return bytes(plan)
