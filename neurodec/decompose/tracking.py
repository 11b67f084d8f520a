"""Action potentials, and the matching of units between recordings by them."""

from dataclasses import dataclass

import numpy as np
from scipy import signal as dsp

from neurodec.decompose.conditioning import Conditioning
from neurodec.decompose.filters import Filters, GridFilters
from neurodec.decompose.refinement import mean_waveform
from neurodec.errors import NeurodecError

LEAST_CORRELATION = 0.9
_HALF_TEMPLATE_S = 0.02
_LARGEST_SHIFT_S = 0.01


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


def check_comparable(earlier: Filters, channel_count: int, conditioning: Conditioning) -> None:
    if earlier.channel_count != channel_count or earlier.conditioning.fs != conditioning.fs:
        raise NeurodecError(
            f"The decomposition to track has {earlier.channel_count} channels at "
            f"{earlier.conditioning.fs:g} Hz, and this recording {channel_count} at "
            f"{conditioning.fs:g} Hz. Give --track a recording of the same electrodes and rate."
        )
    if earlier.conditioning.band_hz != conditioning.band_hz:
        raise NeurodecError("The decomposition to track used another band. Leave out --band.")


def match_units(current: Filters, earlier: Filters) -> list[Match]:
    """Pair units of the same grid, from the most alike down to `LEAST_CORRELATION`, each once."""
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


def tracking_figures(current: Filters, earlier: Filters) -> dict[str, np.ndarray]:
    """NaN for a unit without a match."""
    units, scores = np.full((2, current.unit_count), np.nan)
    for match in match_units(current, earlier):
        units[match.unit], scores[match.unit] = match.earlier_unit, match.correlation
    return {"tracked_unit": units, "tracked_correlation": scores}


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
