"""Action potentials, and what they tell: which unit of another recording, and which muscle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal as dsp

from neurodec.decompose.conditioning import Conditioning
from neurodec.decompose.filters import Filters, GridFilters
from neurodec.decompose.refinement import mean_waveform
from neurodec.errors import NeurodecError
from neurodec.signals.data import SpikeTrains

LEAST_CORRELATION = 0.9
_HALF_TEMPLATE_S = 0.02
_LARGEST_SHIFT_S = 0.01
_DRIVE_WINDOW_S = 0.4


def template(filtered: np.ndarray, train: np.ndarray, conditioning: Conditioning) -> np.ndarray:
    """The spike-triggered average (samples, channels) of 40 ms around its own peak.

    Running the band-pass backwards over the average undoes the phase of the causal filter.
    """
    half = round(_HALF_TEMPLATE_S * conditioning.rate)
    shape = mean_waveform(filtered, train, 3 * half, 4 * half)
    high_pass = dsp.butter(2, conditioning.band_hz[0], "high", fs=conditioning.rate, output="sos")
    shape = dsp.sosfilt(high_pass, shape[::-1], axis=0)[::-1]
    peak = 2 * half + int(np.square(_local(shape)[2 * half : 4 * half]).sum(axis=1).argmax())
    return shape[peak - half : peak + half + 1].astype(np.float32)


def _local(shapes: np.ndarray) -> np.ndarray:
    """Without what all channels share: in monopolar signals that is alike for every unit."""
    return shapes - shapes.mean(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Match:
    unit: int
    earlier_unit: int
    correlation: float


def check_comparable(earlier: Filters, channel_count: int, fs: float) -> None:
    if earlier.channel_count != channel_count or earlier.conditioning.fs != fs:
        raise NeurodecError(
            f"The decomposition to track has {earlier.channel_count} channels at "
            f"{earlier.conditioning.fs:g} Hz, and this recording {channel_count} at {fs:g} Hz. "
            "Give --track a recording made with the same electrodes and rate."
        )


def match_units(current: Filters, earlier: Filters) -> list[Match]:
    """Pair units of the same grid, from the most alike down to `LEAST_CORRELATION`, each once."""
    if current.conditioning.step != earlier.conditioning.step:
        low, high = earlier.conditioning.band_hz
        raise NeurodecError(
            f"The decomposition to track used another band. Add --band {low:g},{high:g}."
        )
    shift = round(_LARGEST_SHIFT_S * current.conditioning.rate)
    scores = np.block(
        [[correlations(grid, other, shift) for other in earlier.grids] for grid in current.grids]
    )
    matches = []
    while scores.max() >= LEAST_CORRELATION:
        unit, other = np.unravel_index(scores.argmax(), scores.shape)
        correlation = min(float(scores[unit, other]), 1.0)
        matches.append(Match(int(current.units[unit]), int(earlier.units[other]), correlation))
        scores[unit, :] = scores[:, other] = 0
    return sorted(matches, key=lambda match: match.unit)


def correlations(first: GridFilters, second: GridFilters, shift: int) -> np.ndarray:
    """The normalised 2-D cross-correlation (time by channel) of all pairs, at its best lag."""
    _, own, other = np.intersect1d(first.channels, second.channels, return_indices=True)
    if len(own) < 2:
        return np.zeros((len(first.templates), len(second.templates)))
    a, b = _local(first.templates[:, :, own]), _local(second.templates[:, :, other])
    padded = np.pad(b, ((0, 0), (shift, shift), (0, 0)))
    shifted = (padded[:, lag : lag + a.shape[1]] for lag in range(2 * shift + 1))
    products = [np.tensordot(a, each, ((1, 2), (1, 2))) for each in shifted]
    norms = np.outer(np.linalg.norm(a, axis=(1, 2)), np.linalg.norm(b, axis=(1, 2)))
    return np.max(products, axis=0) / np.maximum(norms, np.finfo(np.float32).tiny)


def most_active_band(templates: np.ndarray, places: np.ndarray, bands: int) -> np.ndarray:
    """For each unit, the band with the largest mean RMS. `places` run from 0 to 1, one a channel."""
    band_of = np.minimum((places * bands).astype(int), bands - 1)
    rms = np.sqrt(np.square(templates).mean(axis=1))
    means = [
        rms[:, band_of == band].sum(axis=1) / max(np.sum(band_of == band), 1)
        for band in range(bands)
    ]
    return np.argmax(means, axis=0)


def neural_drive(trains: SpikeTrains, units: Sequence[int] | None = None) -> np.ndarray:
    """The cumulative spike train under a 400 ms Hann window: discharges a second, at each sample."""
    samples = trains.samples if units is None else trains.samples[np.isin(trains.units, units)]
    window = np.hanning(2 * round(_DRIVE_WINDOW_S * trains.fs / 2) + 1)
    cumulative = np.bincount(samples, minlength=trains.sample_count).astype(np.float64)
    return np.maximum(dsp.oaconvolve(cumulative, window * trains.fs / window.sum(), "same"), 0)
