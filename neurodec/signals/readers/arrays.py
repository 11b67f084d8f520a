"""Windows, recordings and spike trains from named arrays: the layout of our .npz files."""

from collections.abc import Mapping

import numpy as np

from neurodec.errors import NeurodecError
from neurodec.files import check_version
from neurodec.notes import note
from neurodec.signals.data import Annotations, Data, Recording, SpikeTrains, Windows
from neurodec.signals.readers import checks
from neurodec.signals.readers.request import Request

VERSION = 1
VERSION_KEY = "neurodec_data_version"
QUALITY_PREFIX = "quality_"

Arrays = Mapping[str, np.ndarray]


def holds_data(arrays: Arrays) -> bool:
    return "x" in arrays or "signal" in arrays or ("samples" in arrays and "units" in arrays)


def from_arrays(arrays: Arrays, request: Request) -> Data:
    if VERSION_KEY in arrays:
        check_version(arrays[VERSION_KEY].tolist(), VERSION, "The file")
    if not holds_data(arrays):
        raise NeurodecError(
            f"The file holds {', '.join(arrays) or 'nothing'}. Data needs `x` (windows), "
            "`signal` and `fs` (a recording), or `samples`, `units` and `fs` (spike trains)."
        )
    if "x" in arrays:
        return _windows(arrays)
    fs = request.rate(arrays.get("fs"))
    if "signal" in arrays:
        return _recording(arrays, fs)
    length = _count(arrays, "sample_count", checks.LAST_SAMPLE)
    for key in ("labels", "trials", "phases", "force"):
        if length is None and key in arrays:
            length = max(arrays[key].shape, default=1)
            samples = checks.numbers(arrays["samples"], "`samples`")
            if length == samples.size and samples.max(initial=-1) >= length:
                raise NeurodecError(
                    f"`{key}` has an entry for each discharge. Give one for each sample of the "
                    "recording, or leave it out and use --events."
                )
    return _spike_trains(arrays, fs, length, _annotations(arrays, length))


def _names(arrays: Arrays, key: str) -> tuple[str, ...] | None:
    return checks.names(arrays[key], f"`{key}`") if key in arrays else None


def _count(arrays: Arrays, key: str, most: int) -> int | None:
    if key not in arrays:
        return None
    return int(checks.whole_numbers(checks.vector(arrays[key], key, 1, "file"), key, 0, most)[0])


def _simulated(arrays: Arrays) -> bool:
    return bool(_count(arrays, "simulated", 1))


def _trials(arrays: Arrays, length: int | None, per: str) -> np.ndarray | None:
    if "trials" not in arrays:
        return None
    trials = checks.vector(arrays["trials"], "`trials`", length, per)
    if trials.dtype.kind in "US":
        return checks.categories(trials, "`trials`", None)[0]
    return checks.whole_numbers(trials, "`trials`", -1)


def _windows(arrays: Arrays) -> Windows:
    x = checks.numbers(arrays["x"], "The windows")
    if x.ndim < 3 or x.size == 0:
        raise NeurodecError(
            f"Windows must be (batch, time, *input), with none of them 0, and these are {x.shape}. "
            "For one window, save x[None]. For a (samples, channels) recording, add --fs HZ."
        )
    y, classes = None, _names(arrays, "classes")
    if "y" in arrays:
        y, classes = _targets(arrays["y"], len(x), classes, ours=VERSION_KEY in arrays)
    trials = _trials(arrays, len(x), "window")
    return Windows(x=x, y=y, trials=trials, classes=classes, simulated=_simulated(arrays))


def _targets(
    y: np.ndarray, count: int, classes: tuple[str, ...] | None, ours: bool
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Class indices, or floats to regress. Labels saved as floats or one-hot rows are classes."""
    if y.ndim == 2 and len(y) == count and y.shape[1] > 1 and not ours:
        ones = checks.numbers(y, "`y`") == 1
        if (ones | (y == 0)).all() and (ones.sum(axis=1) == 1).all():
            note("`y` is one-hot: each row is read as a class.")
            y = ones.argmax(axis=1)
    if y.dtype.kind == "f":
        if not np.isfinite(y).all():
            raise NeurodecError("`y` holds NaN or infinity. Leave those windows out.")
        whole = y.size == count and (y == np.rint(y)).all() and y.min() >= 0
        if ours or not (whole or classes):
            if y.shape[:1] != (count,):
                raise NeurodecError(f"`y` is {y.shape} for {count} windows. Give one for each.")
            return y, classes
        if classes is None:
            note("`y` holds floats that are all whole numbers: they are read as classes.")
    return checks.categories(checks.vector(y, "`y`", count, "window"), "`y`", classes, least=0)


def _annotations(arrays: Arrays, length: int | None) -> Annotations:
    def indices(key: str, names: str) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
        if key not in arrays:
            return None, _names(arrays, names)
        values = checks.vector(arrays[key], f"`{key}`", length, "sample")
        return checks.categories(values, f"`{key}`", _names(arrays, names))

    labels, classes = indices("labels", "classes")
    phases, phase_names = indices("phases", "phase_names")
    force = arrays.get("force")
    if force is not None and not (force.ndim == 2 and len(force) == length and force.shape[1] > 1):
        force = checks.vector(force, "`force`", length, "sample")
    return Annotations(
        labels=labels,
        classes=classes,
        trials=_trials(arrays, length, "sample"),
        phases=phases,
        phase_names=phase_names,
        force=None if force is None else checks.numbers(force, "`force`"),
        subject=" ".join(_names(arrays, "subject") or ()) or None,
        simulated=_simulated(arrays),
    )


def _recording(arrays: Arrays, fs: float) -> Recording:
    signal = checks.signal_array(arrays["signal"], "`signal`")
    if VERSION_KEY not in arrays:
        signal = checks.upright(signal, "`signal`")
    length, channels = signal.shape
    annotations = _annotations(arrays, length)
    grids = positions = trains = None
    if "grids" in arrays:
        grids = checks.vector(arrays["grids"], "`grids`", channels, "channel")
        grids = checks.whole_numbers(grids, "`grids`", 0, checks.MOST_UNITS)
    if "positions" in arrays:
        positions = checks.whole_numbers(arrays["positions"], "`positions`", 0, checks.MOST_UNITS)
        if positions.shape != (channels, 2):
            raise NeurodecError(
                f"`positions` is {positions.shape}. Give a row and a column for each of the "
                f"{channels} channels."
            )
    if "samples" in arrays and "units" in arrays:
        trains = _spike_trains(arrays, fs, length, annotations)
    return Recording(
        signal=signal,
        fs=fs,
        grids=grids,
        positions=positions,
        spike_trains=trains,
        annotations=annotations,
    )


def _spike_trains(
    arrays: Arrays, fs: float, length: int | None, annotations: Annotations
) -> SpikeTrains:
    samples = checks.vector(arrays["samples"], "`samples`")
    samples = checks.whole_numbers(samples, "`samples` (0-based indices, not seconds)", 0)
    units = checks.vector(arrays["units"], "`units`", len(samples), "discharge")
    units = checks.whole_numbers(units, "`units`", 0, checks.MOST_UNITS)
    unit_names, muscles = _names(arrays, "unit_names"), _names(arrays, "muscles")
    highest = int(units.max(initial=-1))
    count = _count(arrays, "unit_count", checks.MOST_UNITS)
    if count is None:
        count = len(unit_names or muscles or ()) or highest + 1
    if highest >= count:
        raise NeurodecError(
            f"`units` goes up to {highest}, and the file describes {count} units. Count from 0."
        )
    quality = {
        key.removeprefix(QUALITY_PREFIX): checks.numbers(arrays[key], f"`{key}`")
        for key in arrays
        if key.startswith(QUALITY_PREFIX)
    }
    for key, values in {"unit_names": unit_names, "muscles": muscles, **quality}.items():
        if values is not None:
            checks.vector(values, f"`{key}`", count, "unit")
    return checks.spike_trains(
        samples,
        units,
        fs,
        count,
        length,
        unit_names=unit_names,
        muscles=muscles,
        quality=quality,
        annotations=annotations,
    )
