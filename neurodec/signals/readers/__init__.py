"""Opens a data file. The reader is chosen by the file's content, never by its name."""

import math
import os
from importlib import import_module
from pathlib import Path

from neurodec.errors import NeurodecError
from neurodec.files import existing_file
from neurodec.notes import note
from neurodec.signals.data import Data, Windows
from neurodec.signals.readers.request import TIME_UNITS, Request

# The first bytes of a file, and the module whose `read(request)` opens it.
_SIGNATURES = (
    (b"\x93NUMPY", "numpy_files"),
    (b"PK\x03\x04", "numpy_files"),
    (b"PK\x05\x06", "numpy_files"),
    (b"MATLAB ", "matlab"),
)


def read_data(
    path: str | os.PathLike[str],
    *,
    fs: float | None = None,
    time_unit: str | None = None,
    events: str | os.PathLike[str] | None = None,
) -> Data:
    """A recording, spike trains or windows. Indices come out 0-based.

    `fs` is the sampling rate of a file that states none, `time_unit` the unit of the times in a
    text table, and `events` a table of labelled stretches.
    """
    path = existing_file(path, "data")
    if fs is not None and not (math.isfinite(fs) and fs > 0):
        raise NeurodecError(f"--fs must be a sampling rate above 0 Hz, not {fs:g}.")
    if time_unit is not None and time_unit not in TIME_UNITS:
        raise NeurodecError(f"--time-unit must be s, ms or samples, not {time_unit!r}.")
    request = Request(path, fs, time_unit, None if events is None else Path(events))
    reader = import_module(f"{__name__}.{_format(path)}")
    try:
        data = reader.read(request)
    except NeurodecError as error:
        raise NeurodecError(f"{path}: {error}") from error
    if isinstance(data, Windows):
        if fs or time_unit or events:
            note(f"{path} holds windows, so --fs, --time-unit and --events are not used.")
        return data
    return data


def _format(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(512)
    for signature, module in _SIGNATURES:
        if head.startswith(signature):
            return module
    if head[0] == 0x80:
        raise NeurodecError(
            f"{path} is a Python pickle, which is never opened because it can run code. "
            "Save the arrays with numpy.savez instead."
        )
    raise NeurodecError(f"{path} is in no format that neurodec reads. See docs/data.md.")
