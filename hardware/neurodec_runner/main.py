"""The one command on the board: check, measure, and write results.json."""

import argparse
import json
import os
import sys
from contextlib import closing
from pathlib import Path
from typing import Any, Callable, Dict, List, Optional, Sequence

from .backend import Backend, RunnerError
from .board import board_model, describe_board
from .bundle import Bundle, read_bundle
from .cpu import CpuBackend
from .energy import Method
from .gpu import GpuBackend
from .meters import METERS, NoMeter, find_meter
from .plans import Planner, TensorRTMissing
from .trial import trial

_SHOWN = (  # the figure, its label, its unit, and how many of those make the SI unit
    ("accuracy", "accuracy", "%", 1e2),
    ("latency_s", "delay of a window", "ms", 1e3),
    ("decision_latency_s", "delay of a decision", "ms", 1e3),
    ("energy_j", "energy of a window", "mJ", 1e3),
    ("dynamic_energy_j", "  above idle", "mJ", 1e3),
    ("edp_js", "EDP of a window", "uJ s", 1e6),
    ("decision_edp_js", "EDP of a decision", "uJ s", 1e6),
)


def _printable(text: str) -> str:
    """Python 3.6 writes only ASCII under sudo's locale."""
    return "".join(c if " " <= c <= "~" or c == "\n" else ascii(c)[1:-1] for c in text)


def _say(message: str) -> None:
    print(_printable(message), file=sys.stderr, flush=True)


def _parse(folder: Path, arguments: Optional[Sequence[str]]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description="Check this bundle's network on this board, in C and in TensorRT, then "
        "measure its delay and energy.",
        epilog="Example: sudo python3 run.py -o maxn",
    )
    add, default = parser.add_argument, Method()
    add("-o", "--output", type=Path, default=folder, metavar="DIR", help="for results.json")
    add("--fp16", action="store_true", help="let TensorRT use half precision, which moves spikes")
    add("--meter", choices=[*METERS, "none"], help="default: the first that works")
    add("--seconds", type=float, default=default.load_s, help="of load a repeat (%(default)s)")
    add("--repeats", type=int, default=default.repeats, help="of idle and load (%(default)s)")
    options = parser.parse_args(arguments)
    if not 0 < options.seconds <= 3600:
        parser.error("--seconds must be above 0, and at most 3600")
    if options.repeats < 2:
        parser.error("--repeats must be 2 or more, for a confidence interval")
    return options


def _write(folder: Path, document: Optional[Dict[str, Any]]) -> None:
    """Write results.json whole or not at all. With no document, only check that it can be."""
    path, partial = folder / "results.json", folder / f".partial-{os.getpid()}.json"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n")
            if document:
                partial.replace(path)
            elif path.is_dir():
                raise RunnerError(f"{path} is a folder. Choose another place with -o.")
        finally:
            if partial.exists():
                partial.unlink()
    except OSError as error:
        raise RunnerError(
            f"Cannot write {path}: {error.strerror}. Choose another place with -o."
        ) from error


def _summary(run: Dict[str, Any]) -> str:
    lines = [run["target"]]
    for name, label, unit, factor in _SHOWN:
        if name in run["figures"]:
            value, interval = run["figures"][name]["value"], run["figures"][name].get("interval")
            margin = f" +/- {factor * (interval[1] - value):.2g}" if interval else ""
            lines.append(f"{label:<22}{factor * value:.4g}{margin} {unit}")
    lines += run["notes"] + sorted(set(run.get("absent", {}).values()))
    if "error" in run:
        lines.append(f"FAILED. {run['error']}")
    return _printable("\n  ".join(lines))


def _backends(bundle: Bundle, fp16: bool) -> Dict[str, Callable[[], Backend]]:
    sizes = bundle.x.shape[2], bundle.expected.shape[2]
    window = bundle.window_graph, bundle.description["unrolled_steps"]

    def on_gpu() -> Backend:
        planner = Planner(bundle.folder / "cache", fp16, _say)
        return GpuBackend(planner, bundle.step_graph, lambda _: window, bundle.at_rest, sizes)

    return {"C": lambda: CpuBackend(bundle.folder / "c", *sizes), "TensorRT": on_gpu}


def _measure_bundle(bundle: Bundle, options: argparse.Namespace) -> int:
    described, machine = bundle.description, describe_board()
    if options.meter == "none":
        meter: Any = NoMeter("Power was not measured (--meter none).")
    else:
        meter = find_meter([METERS[options.meter]()] if options.meter else None)
    method = Method(min(options.seconds / 2, 2.0), options.seconds, repeats=options.repeats)
    place, remarks = described["target"], []
    if described["device_tree_model"] not in board_model():
        place = "bundle"
        remarks.append(f"This machine is no {described['target']}: it is {machine['name']}.")
    if described["data"].get("simulated"):
        remarks.append("The test windows are simulated.")

    runs: List[Dict[str, Any]] = []
    failed = broken = False
    for name, open_backend in _backends(bundle, options.fp16).items():
        half = options.fp16 and name == "TensorRT"
        run = {key: described[key] for key in ("model", "data")}
        run.update(target=f"{place} ({name})", precision="float16" if half else "float")
        run.update(figures={}, notes=[])
        _say(f"Checking and measuring {name}.")
        try:
            with closing(open_backend()) as backend:
                machine["compiler" if name == "C" else "tensorrt"] = backend.version
                run.update(trial(backend, bundle, meter, method, exact=not half))
                run["notes"] += remarks
                failed = failed or "error" in run
        except TensorRTMissing as error:
            run["absent"] = {"latency_s": str(error)}
        except RunnerError as error:
            run["error"], broken = str(error), True
        runs.append(run)
        print(_summary(run), flush=True)
        if any(each["figures"] for each in runs):  # at once, so that a later crash loses nothing
            header = {"format": "neurodec-results", "version": 1}
            _write(options.output, {**header, "machine": machine, "runs": runs})
    if not any(run["figures"] for run in runs):
        raise RunnerError("Neither C nor TensorRT ran, for the reasons above. Nothing was written.")
    print(_printable(f"Wrote {options.output / 'results.json'}. Open it with: neurodec report"))
    return 1 if failed else 2 if broken else 0


def main(folder: Path, arguments: Optional[Sequence[str]] = None) -> int:
    """The exit status: 0 done, 1 wrong outputs, 2 bad input or a component that failed."""
    options = _parse(folder, arguments)
    try:
        bundle = read_bundle(folder)
        _write(options.output, None)
        return _measure_bundle(bundle, options)
    except RunnerError as error:
        _say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        _say("Interrupted.")
        return 130
