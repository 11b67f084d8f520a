"""Writes data as our .npz, which every reader of NumPy files opens."""

import os
import struct
import zipfile
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from neurodec.files import atomic_file
from neurodec.signals.data import Data, Recording, SpikeTrains, Windows
from neurodec.signals.readers.arrays import QUALITY_PREFIX, VERSION, VERSION_KEY
from neurodec.signals.readers.numpy_files import MAPPED_KEYS

_ALIGNMENT = 64
_PADDING_FIELD = 0xD935  # the zip "extra field" that is registered for alignment


def write_data(path: str | os.PathLike[str], data: Data, **extra: np.ndarray) -> None:
    """Write `data` whole or not at all. The same data always gives the same bytes.

    `extra` arrays are stored beside it, and `read_data` passes over them.
    """
    _write(path, {**extra, **named_arrays(data)})


def write_blocks(
    path: str | os.PathLike[str], outline: Recording, blocks: Iterable[np.ndarray]
) -> None:
    """Write a recording whose signal comes in `blocks`. `outline` gives its shape and type."""
    _write(path, named_arrays(outline), blocks)


def _write(
    path: str | os.PathLike[str],
    arrays: dict[str, Any],
    signal_blocks: Iterable[np.ndarray] | None = None,
) -> None:
    with (
        atomic_file(path) as partial,
        partial.open("wb") as file,
        zipfile.ZipFile(file, "w") as archive,
    ):
        for key, value in {**arrays, VERSION_KEY: VERSION}.items():
            if value is None:
                continue
            member = zipfile.ZipInfo(f"{key}.npy")
            if key in MAPPED_KEYS:
                # Left uncompressed and aligned, so that it can be memory-mapped. The headers
                # of the member, of the padding and of zip64 take 30, 4 and 20 bytes.
                padding = -(file.tell() + len(member.filename) + 54) % _ALIGNMENT
                member.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
            else:
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as stream:
                if key == "signal" and signal_blocks is not None:
                    header = np.lib.format.header_data_from_array_1_0(value)
                    np.lib.format.write_array_header_1_0(stream, header)
                    stream.writelines(block.tobytes() for block in signal_blocks)
                else:
                    np.lib.format.write_array(stream, np.asarray(value), allow_pickle=False)


def _members(instance: Any, *left_out: str) -> dict[str, Any]:
    return {f.name: getattr(instance, f.name) for f in fields(instance) if f.name not in left_out}


def _train_arrays(trains: SpikeTrains) -> dict[str, Any]:
    quality = {QUALITY_PREFIX + name: values for name, values in trains.quality.items()}
    return {**_members(trains, "quality", "annotations"), **quality}


def named_arrays(data: Data) -> dict[str, Any]:
    """The arrays of our .npz by their keys. What is unknown is None."""
    if isinstance(data, Windows):
        return _members(data)
    arrays = _members(data.annotations)
    for key in ("labels", "trials", "phases"):
        if arrays[key] is not None and arrays[key].max(initial=0) < 2**15:
            arrays[key] = arrays[key].astype(np.int16)
    if isinstance(data, Recording):
        trains = _train_arrays(data.spike_trains) if data.spike_trains else {}
        return {**trains, **_members(data, "spike_trains", "annotations"), **arrays}
    return {**_train_arrays(data), **arrays}
