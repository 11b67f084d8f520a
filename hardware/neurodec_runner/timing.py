"""The two delays: of a whole window, and from the last input step to the decision."""

from itertools import count
from time import perf_counter
from typing import Any, Callable, Dict, List, NamedTuple, Optional, Tuple

import numpy as np

Call = Callable[[int], Any]  # takes the index of a window
Figure = Dict[str, Any]  # as results.json holds it

_WARM_UP_SHARE = 0.2
_FEWEST_CALLS = 3
_MOST_CALLS = 100_000


class Workload(NamedTuple):
    """What to measure. Each call returns only when its result is on the host."""

    windows: int
    run: Call  # a whole window, from rest
    feed: Optional[Call] = None  # reset, then every step but the last, one by one
    decide: Optional[Call] = None  # the last step, and the choice of a class


def figure(value: float, source: str, interval: Optional[Tuple[float, float]] = None) -> Figure:
    result: Figure = {"value": float(value), "kind": "measured", "source": source}
    if interval is not None:
        result["interval"] = [float(end) for end in interval]
    return result


def time_calls(
    call: Call, windows: int, seconds: float, before: Optional[Call] = None
) -> List[float]:
    """The durations of calls made for about `seconds`, after a warm-up. `before` is not timed."""
    indices = count()

    def repeat(duration: float, fewest: int) -> List[float]:
        durations: List[float] = []
        end = perf_counter() + duration
        while len(durations) < fewest or (perf_counter() < end and len(durations) < _MOST_CALLS):
            index = next(indices) % windows
            if before:
                before(index)
            start = perf_counter()
            call(index)
            durations.append(perf_counter() - start)
        return durations

    repeat(seconds * _WARM_UP_SHARE, 1)
    return repeat(seconds, _FEWEST_CALLS)


def latency_figures(workload: Workload, seconds: float = 1.0) -> Dict[str, Figure]:
    """`latency_s`, `latency_p99_s` and, if the workload streams, `decision_latency_s`."""
    durations = sorted(time_calls(workload.run, workload.windows, seconds))
    calls = len(durations)
    tail = "99th percentile" if calls >= 100 else "slowest"
    figures = {
        "latency_s": figure(np.median(durations), f"host clock, median of {calls} windows"),
        "latency_p99_s": figure(
            durations[-1 - calls // 100], f"host clock, {tail} of {calls} windows"
        ),
    }
    if workload.decide:
        durations = time_calls(workload.decide, workload.windows, seconds, workload.feed)
        figures["decision_latency_s"] = figure(
            np.median(durations),
            f"host clock, last input step to class, median of {len(durations)} windows",
        )
    return figures
