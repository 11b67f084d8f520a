"""OT Bioelettronica: the MATLAB export of OTBioLab+."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from neurodec.signals.data import Annotations, Recording
from neurodec.signals.readers import checks
from neurodec.signals.readers.request import Request

_LONGEST_LAG = 64


def from_export(variables: Mapping[str, Any], request: Request) -> Recording:
    fs = request.rate(variables.get("SamplingFrequency"))
    table = checks.signal_array(variables["Data"], "`Data`")
    titles = checks.names(variables["Description"], "`Description`", table.shape[1], "column")

    def columns(word: str) -> list[int]:
        return [column for column, title in enumerate(titles) if word in title]

    trains, sources = columns("Decomposition of"), columns("Source for decomposition")
    force = columns("acquired data") or columns("performed path")
    emg = [column for column in range(len(titles)) if column not in {*trains, *sources, *force}]
    annotations = Annotations(force=table[:, force[0]].copy() if force else None)
    discharges = [np.flatnonzero(table[:, column] > 0.5) for column in trains]
    lag = 0
    if trains and len(sources) == len(trains):
        lag = _lag(discharges, table[:, sources])
    discharges = [train[train >= lag] - lag for train in discharges]
    return Recording(
        signal=np.ascontiguousarray(table[:, emg]),
        fs=fs,
        grids=np.zeros(64, np.int64) if len(emg) == 64 else None,
        positions=_serpentine() if len(emg) == 64 and "1305" in titles[0] else None,
        spike_trains=checks.from_unit_lists(discharges, fs, len(table), annotations)
        if trains
        else None,
        annotations=annotations,
    )


def _serpentine() -> np.ndarray:
    column, step = np.divmod(np.arange(1, 65), 13)
    return np.column_stack([np.where(column % 2, 12 - step, step), column])


def _lag(discharges: Sequence[np.ndarray], sources: np.ndarray) -> int:
    """The samples by which the exported trains follow the peaks of their sources."""
    lags = np.arange(_LONGEST_LAG + 1)
    height = np.zeros(len(lags))
    for train, source in zip(discharges, sources.T, strict=True):
        height += np.nansum(source[train[train >= _LONGEST_LAG, np.newaxis] - lags], axis=0)
    return int(height.argmax())
