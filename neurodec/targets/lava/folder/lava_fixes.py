"""Repairs to the runtime of Lava 0.10.0. Import this before Lava, and call nothing.

None of them touches a process model, and so none changes a result.
"""

import dataclasses
import mmap
import operator
import os
import signal
import threading
import time
from importlib import import_module
from types import SimpleNamespace
from typing import Any


def _hashable_encoder(cls: Any = None, make: Any = dataclasses.dataclass, **flags: bool) -> Any:
    if getattr(cls, "__name__", None) == "ByteEncoder":
        flags["unsafe_hash"] = True
    return make(cls, **flags)


# From Python 3.11 a dataclass refuses unhashable defaults, and this module has eight.
_dataclass, vars(dataclasses)["dataclass"] = dataclasses.dataclass, _hashable_encoder
try:
    import_module("lava.magma.compiler.var_model")
finally:
    vars(dataclasses)["dataclass"] = _dataclass

_channels = import_module("lava.magma.compiler.channels.pypychannel")
_actors = import_module("lava.magma.runtime.message_infrastructure.multiprocessing")
_ports = import_module("lava.magma.core.process.ports.ports")


class _UnnamedMemory:
    """Channels in memory that is shared by forking. It has no name, so a crash leaks nothing."""

    def start(self) -> None:
        pass

    def shutdown(self) -> None:
        pass

    def create_shared_memory(self, size: int) -> SimpleNamespace:
        return SimpleNamespace(buf=memoryview(mmap.mmap(-1, size)))


def _announce_messages(port: Any, requests: Any) -> None:
    """Lava wakes a reader only if the queue was empty a moment ago. If the reader empties it
    in that moment, it sleeps for ever. This wakes it for every message."""
    while requests.acquire() and not port._done:
        port._queue.put_nowait(0)
        if observer := port.observer:
            observer()


def _run_while_parent_lives(actor: Any, run: Any = _actors.SystemProcess.run) -> None:
    """Lava's processes otherwise wait for ever for a parent that was killed."""

    def watch() -> None:
        while os.getppid() == actor._parent_pid:
            time.sleep(0.25)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()
    run(actor)


def _reshaping(port: Any) -> Any:
    """Lava names the argument `newshape`, which NumPy 2.4 no longer has."""
    return operator.methodcaller("reshape", port.shape)


vars(_actors)["SharedMemoryManager"] = _UnnamedMemory
_actors.SystemProcess.run = _run_while_parent_lives
_channels.CspRecvPort._req_callback = _announce_messages
_ports.ReshapePort.get_transform_func_fwd = _reshaping
