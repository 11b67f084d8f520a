"""The three kinds of data: recordings, spike trains, and windows cut for a network."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Annotations:
    """What is known of a recording besides its signal. Arrays have one entry a sample."""

    labels: np.ndarray | None = None  # an index into `classes`; -1 = none
    classes: tuple[str, ...] | None = None
    trials: np.ndarray | None = None  # -1 = none
    phases: np.ndarray | None = None  # an index into `phase_names`; -1 = none
    phase_names: tuple[str, ...] | None = None
    force: np.ndarray | None = None
    subject: str | None = None
    simulated: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class SpikeTrains:
    samples: np.ndarray  # int64, 0-based and ascending: one entry a discharge
    units: np.ndarray  # int64, 0-based
    fs: float
    unit_count: int  # counts units that never discharge too
    sample_count: int
    unit_names: tuple[str, ...] | None = None
    muscles: tuple[str, ...] | None = None  # one a unit
    quality: dict[str, np.ndarray] = field(default_factory=dict)  # one value a unit in each
    annotations: Annotations = field(default_factory=Annotations)

    def discharges(self, unit: int) -> np.ndarray:
        return self.samples[self.units == unit]


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    signal: np.ndarray  # (samples, channels), in the file's own dtype
    fs: float
    grids: np.ndarray | None = None  # the 0-based grid of each channel
    positions: np.ndarray | None = None  # the (row, column) of each channel in its grid
    spike_trains: SpikeTrains | None = None  # the file's own decomposition, or simulated truth
    annotations: Annotations = field(default_factory=Annotations)


@dataclass(frozen=True, eq=False, kw_only=True)
class Windows:
    x: np.ndarray  # (batch, time, *input); may be a memory map
    y: np.ndarray | None = None  # a class index a window, or float values to regress
    trials: np.ndarray | None = None  # one a window
    classes: tuple[str, ...] | None = None
    simulated: bool = False


Data = Recording | SpikeTrains | Windows
