"""The energy method, and `measure`, which `neurodec bench` and the board's runner both call."""

from itertools import count
from time import perf_counter, sleep
from typing import Callable, Dict, Iterator, List, NamedTuple, Optional, Sequence, Tuple

import numpy as np

from .meters import Recording, mean_power
from .sensors import Meter, Sample, SensorError
from .timing import Call, Figure, Workload, figure, latency_figures

TOTAL_FIGURES = ["power_w", "idle_power_w", "energy_j"]
DYNAMIC_FIGURES = ["dynamic_power_w", "dynamic_energy_j", "edp_js"]
DECISION_FIGURES = ["decision_power_w", "decision_energy_j", "decision_edp_js"]


class Method(NamedTuple):
    timing_s: float = 1.0  # for each of the two delays
    load_s: float = 2.0  # of inference in a repeat, with half as long at idle before and after
    settle_s: float = 0.5  # left out after each change of load, as sensors and clocks lag
    repeats: int = 5


class Repeat(NamedTuple):
    idle_w: float
    load_w: float
    call_s: float  # the mean duration of a call under that load


_Derivation = Callable[[List[Repeat], float, str], Iterator[Tuple[str, Figure]]]


def energy_delay_product(power_w: float, delay_s: float) -> float:
    """The energy that this power takes over the delay, times the delay."""
    return power_w * delay_s * delay_s


def mean_and_interval(values: Sequence[float]) -> Tuple[float, Tuple[float, float]]:
    """With Student's 95% confidence interval."""
    freedom = len(values) - 1
    # With t = sqrt(freedom) * tan(angle), the density is in proportion to cos ** (freedom - 1).
    edges = np.linspace(0, np.pi / 2, 4001)
    mass = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (freedom - 1))
    quantile = np.sqrt(freedom) * np.tan(np.interp(0.95 * mass[-1], mass, edges[1:]))
    mean = float(np.mean(values))
    margin = float(quantile * np.std(values, ddof=1) / np.sqrt(len(values)))
    return mean, (mean - margin, mean + margin)


def _busy(call: Call, indices: Iterator[int], seconds: float) -> float:
    """Call again and again for at least `seconds`, and return the mean duration."""
    start, calls = perf_counter(), 0
    while True:
        call(next(indices))
        calls += 1
        elapsed = perf_counter() - start
        if elapsed >= seconds:
            return elapsed / calls


def measure_power(call: Call, windows: int, meter: Meter, method: Method) -> List[Repeat]:
    """Idle, load and idle again, for each repeat. The two idle halves cancel a steady drift."""
    indices, repeats = (n % windows for n in count()), []
    with Recording(meter) as recording:
        load_s = max(method.load_s, 8 * meter.interval_s)
        settle_s = max(method.settle_s, 2 * meter.interval_s)

        def idle() -> List[Sample]:
            start = perf_counter()
            sleep(load_s / 2)
            return recording.since(start)

        sleep(settle_s)
        for _ in range(method.repeats):
            before = idle()
            _busy(call, indices, settle_s)
            start = perf_counter()
            call_s = _busy(call, indices, load_s)
            load = recording.since(start)
            sleep(settle_s)
            after = idle()
            if len({value for _, value in before + load + after}) == 1:
                raise SensorError(
                    f"{meter.name} stalled: it read {load[0][1]:g} W at idle and under load "
                    "alike. Check the sensor, and run again."
                )
            watts = [mean_power(phase, meter.counts_energy) for phase in (before, load, after)]
            repeats.append(Repeat((watts[0] + watts[2]) / 2, watts[1], call_s))
    return repeats


def _averaged(values: Sequence[float], source: str) -> Figure:
    mean, interval = mean_and_interval(values)
    return figure(mean, source, interval)


def _above_idle(repeats: List[Repeat]) -> List[float]:
    """The dynamic power of each repeat, if the sensor can tell it from none."""
    watts = [repeat.load_w - repeat.idle_w for repeat in repeats]
    mean, (low, _) = mean_and_interval(watts)
    if low <= 0:
        raise SensorError(
            f"The dynamic power, {1000 * mean:.3g} +/- {1000 * (mean - low):.3g} mW, is within the "
            "noise of the idle power. Close other programs, or measure for longer."
        )
    return watts


def _window_figures(
    repeats: List[Repeat], latency_s: float, sensor: str
) -> Iterator[Tuple[str, Figure]]:
    running = f"{sensor}, running whole windows"
    yield "power_w", _averaged([r.load_w for r in repeats], running)
    yield "idle_power_w", _averaged([r.idle_w for r in repeats], f"{sensor}, at idle")
    yield "energy_j", _averaged([r.load_w * r.call_s for r in repeats], running)
    watts = _above_idle(repeats)
    joules = [power * repeat.call_s for power, repeat in zip(watts, repeats)]
    yield "dynamic_power_w", _averaged(watts, f"{running}, above idle")
    yield "dynamic_energy_j", _averaged(joules, f"{running}, above idle")
    products = [energy * latency_s for energy in joules]
    yield "edp_js", _averaged(products, f"dynamic_energy_j x latency_s; {sensor}")


def _decision_figures(
    repeats: List[Repeat], delay_s: float, sensor: str
) -> Iterator[Tuple[str, Figure]]:
    watts = _above_idle(repeats)
    yield "decision_power_w", _averaged(watts, f"{sensor}, streaming steps, above idle")
    joules = [power * delay_s for power in watts]
    yield "decision_energy_j", _averaged(joules, f"decision_power_w x decision_latency_s; {sensor}")
    products = [energy_delay_product(power, delay_s) for power in watts]
    source = f"decision_energy_j x decision_latency_s; {sensor}"
    yield "decision_edp_js", _averaged(products, source)


def measure(
    workload: Workload, meter: Meter, method: Optional[Method] = None
) -> Tuple[Dict[str, Figure], Dict[str, str]]:
    """The `figures` and `absent` of a run in results.json. No sensor's fault costs the delays."""
    method = method or Method()
    figures = latency_figures(workload, method.timing_s)  # while the meter is still off
    absent: Dict[str, str] = {}

    def stream(index: int) -> None:
        for part in (workload.feed, workload.decide):
            if part:
                part(index)

    parts: List[Tuple[Call, str, _Derivation, List[str]]] = [
        (workload.run, "latency_s", _window_figures, TOTAL_FIGURES + DYNAMIC_FIGURES)
    ]
    if workload.decide:
        parts.append((stream, "decision_latency_s", _decision_figures, DECISION_FIGURES))
    else:
        names = ["decision_latency_s", *DECISION_FIGURES]
        absent.update(dict.fromkeys(names, "This target was not run step by step."))
    for call, delay, derive, names in parts:
        try:
            repeats = measure_power(call, workload.windows, meter, method)
            sensor = f"{meter.name} ({meter.scope}), {method.repeats} repeats"
            for name, derived in derive(repeats, figures[delay]["value"], sensor):
                figures[name] = derived
        except SensorError as error:
            absent.update((name, str(error)) for name in names if name not in figures)
    return figures, absent
