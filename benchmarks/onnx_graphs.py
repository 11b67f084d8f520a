"""Times the forms of a whole-window ONNX graph in ONNX Runtime, on one thread.

python benchmarks/onnx_graphs.py
"""

import time
from collections.abc import Callable
from functools import partial

from common import duration, median_times
from speed_networks import Case, dense, tanzarella

from neurodec.targets.onnx.engine import OnnxEngine, open_session
from neurodec.targets.onnx.graphs import window_graph


def compare(case: Case, batch: int) -> None:
    x = case.windows(batch)
    calls: dict[str, Callable[[], object]] = {}
    starts = {}
    for form, steps in (("scan", None), ("unrolled", case.steps)):
        start = time.perf_counter()
        session = open_session(window_graph(case.program, steps, batch))
        starts[form] = f", ready in {duration(time.perf_counter() - start)}"
        calls[form] = partial(session.run, None, {"input": x})
    calls["engine"] = partial(OnnxEngine(case.program, threads=1).run, x)
    times = median_times(calls)
    print(f"{case.name}, {case.steps} steps, batch {batch}")
    for form, taken in times.items():
        ratio = taken / times["scan"]
        print(f"  {form:<9}{duration(taken):>9}  {ratio:.2f} of scan's{starts.get(form, '')}")


if __name__ == "__main__":
    for network in (dense(), tanzarella()):
        for windows in (1, network.batch):
            compare(network, windows)
