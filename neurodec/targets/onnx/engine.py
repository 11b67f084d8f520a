"""Runs the graphs in ONNX Runtime, in pieces that stay in the processor's cache."""

from functools import cached_property
from math import prod

import numpy as np
import onnx
import onnxruntime

from neurodec.compiler.program import Program
from neurodec.targets.engine import Engine
from neurodec.targets.onnx.graphs import initial_state, step_graph, window_graph

_VALUES_A_STEP = 1 << 14  # of the widest layer, over the windows of one call
_VALUES_A_CALL = 1 << 17


def open_session(model: onnx.ModelProto, threads: int = 1) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.inter_op_num_threads = 1
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )


class OnnxEngine(Engine):
    def __init__(self, program: Program, threads: int) -> None:
        super().__init__(program, "onnx")
        self._threads = threads
        self._at_rest = initial_state(program)
        self._widest = max(layer.size for layer in program.layers)
        self._window_sessions: dict[int | None, onnxruntime.InferenceSession] = {}
        self._reset()

    def _window_session(self, windows: int) -> onnxruntime.InferenceSession:
        batch = 1 if windows == 1 else None  # a graph for one window has fewer operators
        if batch not in self._window_sessions:
            graph = window_graph(self._program, batch=batch, resumable=True)
            self._window_sessions[batch] = open_session(graph, self._threads)
        return self._window_sessions[batch]

    @cached_property
    def _step_session(self) -> onnxruntime.InferenceSession:
        return open_session(step_graph(self._program), self._threads)

    def _run(self, x: np.ndarray) -> np.ndarray:
        batch, steps = x.shape[:2]
        x = x.reshape(batch, steps, *self.input_shape)
        output = np.empty((batch, steps, *self.output_shape), np.float32)
        windows = min(batch, max(1, _VALUES_A_STEP // self._widest))
        length = max(1, _VALUES_A_CALL // (windows * self._widest))
        for first in range(0, batch, windows):
            count = min(windows, batch - first)
            state = {name: rest.repeat(count, axis=0) for name, rest in self._at_rest.items()}
            for start in range(0, steps, length):
                piece = np.s_[first : first + count, start : start + length]
                output[piece] = _advance(self._window_session(count), x[piece], state)
        return output.reshape(batch, steps, prod(self.output_shape))

    def _step(self, frame: np.ndarray) -> np.ndarray:
        return _advance(
            self._step_session, frame.reshape(1, *self.input_shape), self._state
        ).ravel()

    def _reset(self) -> None:
        self._state = dict(self._at_rest)


def _advance(
    session: onnxruntime.InferenceSession, x: np.ndarray, state: dict[str, np.ndarray]
) -> np.ndarray:
    """The graph's output. `state` becomes the next one."""
    output, *following = session.run(None, {"input": np.ascontiguousarray(x), **state})
    state.update(zip(list(state), following, strict=True))
    return output
