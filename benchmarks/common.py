"""What the benchmark scripts share: the public data, and the clock."""

import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from statistics import median

DATA = Path(os.environ.get("NEURODEC_DATA", Path(__file__).parents[2] / "shared" / "data"))


def median_times(
    calls: Mapping[str, Callable[[], object]], seconds: float = 0.06, rounds: int = 9
) -> dict[str, float]:
    """The median time of each call. They take turns, so that a slow spell meets them all."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        call()
    for _ in range(rounds):
        for name, call in calls.items():
            end = time.perf_counter() + seconds
            while True:
                start = time.perf_counter()
                call()
                times[name].append(time.perf_counter() - start)
                if time.perf_counter() > end:
                    break
    return {name: median(taken) for name, taken in times.items()}


def duration(seconds: float) -> str:
    unit, size = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("us", 0)) if seconds >= s)
    value = seconds / (size or 1e-6)
    return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2}f} {unit}"
