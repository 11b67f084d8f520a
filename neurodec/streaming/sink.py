"""Writes decisions as JSON lines, and drops those that a slow consumer would get too late."""

import json
import os
import select
import stat
import struct
import sys
import time
from collections import deque

from neurodec.streaming.chain import Decision

_MOST_TRACKED = 4096  # more lines than a pipe holds


class ConsumerGone(Exception):
    """Standard output was closed, as by `head`."""


def to_line(decision: Decision, continuous: bool, waited_s: float) -> str:
    line: dict[str, object] = {"time": round(decision.time, 6)}
    if continuous:
        line["value"] = decision.value
    else:
        line |= {"label": decision.label, "confidence": round(decision.confidence or 0.0, 4)}
    line["latency_ms"] = round(decision.latency_ms + 1000 * waited_s, 3)
    return json.dumps(line) + "\n"


class Sink:
    """Standard output, unbuffered. Each line is written whole or not at all."""

    def __init__(self, max_delay_s: float) -> None:
        self._max_delay_s = max_delay_s
        self._descriptor: int | None = None
        self._is_pipe = self._behind = False
        self._written = 0
        self._unread: deque[tuple[int, float]] = deque(maxlen=_MOST_TRACKED)  # first byte, arrival
        if sys.stdout is None:
            raise ConsumerGone
        sys.stdout.flush()
        try:
            self._descriptor = sys.stdout.fileno()
        except (OSError, ValueError):  # replaced by an object of Python's own
            return
        self._is_pipe = sys.platform == "linux" and stat.S_ISFIFO(
            os.fstat(self._descriptor).st_mode
        )

    def takes(self, arrival: float) -> bool:
        """Whether to write a line now. A consumer that fell behind has to catch up first."""
        if self._descriptor is None:
            return True
        now = time.perf_counter()
        read = self._written - self._bytes_unread()
        while self._unread and self._unread[0][0] <= read:
            self._unread.popleft()
        if self._unread and (self._behind or now - self._unread[0][1] > self._max_delay_s):
            self._behind = True
            self.check_consumer()
        else:
            patience_s = 0.0 if self._behind else arrival + self._max_delay_s - now
            self._behind = not _has_room(self._descriptor, max(0.0, patience_s))
        if not self._behind:
            self._unread.append((self._written + 1, arrival))
        return not self._behind

    def write(self, line: str) -> None:
        """Wait for the consumer, however long that takes."""
        if self._descriptor is None:
            sys.stdout.write(line)
            return
        data = line.encode()
        self._written += len(data)
        try:
            while data:
                data = data[os.write(self._descriptor, data) :]
        except ConnectionError:
            raise ConsumerGone from None

    def check_consumer(self) -> None:
        """Notice a closed pipe while nothing is being written."""
        if self._is_pipe and self._descriptor is not None:
            poll = select.poll()
            poll.register(self._descriptor, select.POLLERR)
            if poll.poll(0):
                raise ConsumerGone

    def _bytes_unread(self) -> int:
        """A pipe takes seconds of decisions before it blocks, so ask it how many it holds."""
        if not self._is_pipe or self._descriptor is None:
            return 0
        import fcntl
        import termios

        return struct.unpack("i", fcntl.ioctl(self._descriptor, termios.FIONREAD, bytes(4)))[0]


def _has_room(descriptor: int, timeout_s: float) -> bool:
    try:
        return bool(select.select([], [descriptor], [], timeout_s)[1])
    except OSError:  # Windows can wait on sockets only
        return True
