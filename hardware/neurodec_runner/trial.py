"""Checks one backend on a bundle's windows, and then measures it."""

from typing import Any, Dict

import numpy as np

from .backend import Backend
from .bundle import Bundle, classes, differences, fault
from .energy import Method, measure
from .sensors import Meter
from .timing import Workload, figure

_STREAMED_WINDOWS = 16  # that are also checked step by step


def _streamed(backend: Backend, window: np.ndarray) -> np.ndarray:
    backend.reset()
    return np.stack([backend.step(frame).copy() for frame in window])


def _workload(backend: Backend, bundle: Bundle) -> Workload:
    windows, total = list(bundle.x), np.zeros(bundle.expected.shape[2])

    def feed(index: int) -> None:
        backend.reset()
        total.fill(0)
        for frame in windows[index][:-1]:
            np.add(total, backend.step(frame), out=total)

    def decide(index: int) -> Any:
        return (total + backend.step(windows[index][-1])).argmax()

    return Workload(len(windows), lambda index: backend.run(windows[index]), feed, decide)


def trial(
    backend: Backend, bundle: Bundle, meter: Meter, method: Method, exact: bool
) -> Dict[str, Any]:
    """The findings for a run in results.json. An exact backend with wrong outputs is not timed."""
    whole = np.stack([backend.run(window) for window in bundle.x])
    streamed = np.stack([_streamed(backend, window) for window in bundle.x[:_STREAMED_WINDOWS]])
    count, predicted = len(whole), classes(whole)
    source = f"{count} windows"
    figures = {"agreement": figure(np.mean(predicted == classes(bundle.expected)), source)}
    if bundle.labels is not None:
        figures["accuracy"] = figure(np.mean(predicted == bundle.labels), source)
    same = count - int(differences(bundle, whole).any(axis=(1, 2)).sum())
    notes = [f"The outputs are the expected ones in {same} of {count} windows."]
    if not bundle.expected.any():
        notes.append("The expected outputs are all zero, so that check proves little.")
    findings: Dict[str, Any] = {"figures": figures, "notes": notes}
    for way, found in (("In whole windows", whole), ("Step by step", streamed)):
        wrong = fault(bundle, found)
        if wrong and exact:
            findings["error"] = f"{way}, {wrong}."
            findings["absent"] = {"latency_s": "Wrong outputs are not timed."}
            return findings
        if wrong:
            notes.append(f"FP16 changes the network. {way}, {wrong}.")
    measured, findings["absent"] = measure(_workload(backend, bundle), meter, method)
    figures.update(measured)
    return findings
