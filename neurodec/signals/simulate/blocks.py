"""Signals that are made a block at a time, so that their length costs no memory."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, rfftfreq

from neurodec.notes import progress
from neurodec.signals.data import Recording
from neurodec.signals.writers import write_blocks

BLOCK = 8192


@dataclass(frozen=True, eq=False)
class Simulation:
    outline: Recording  # complete, but for a signal that has only its shape and type
    block: Callable[[int], np.ndarray]  # the BLOCK samples of that number

    def blocks(self) -> Iterator[np.ndarray]:
        length = len(self.outline.signal)
        starts = range(0, length, BLOCK)
        with progress("Simulating", len(starts)) as advance:
            for number, start in enumerate(starts):
                yield self.block(number)[: length - start]
                advance()

    def recording(self) -> Recording:
        signal = np.empty(self.outline.signal.shape, self.outline.signal.dtype)
        for number, block in enumerate(self.blocks()):
            signal[number * BLOCK : (number + 1) * BLOCK] = block
        return replace(self.outline, signal=signal)

    def write(self, path: str | os.PathLike[str]) -> None:
        write_blocks(path, self.outline, self.blocks())


def empty_signal(samples: int, channels: int, dtype: type) -> np.ndarray:
    return np.broadcast_to(np.zeros((), dtype), (samples, channels))


def band_noise(
    channels: int, fs: float, band_hz: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    """A block of Gaussian noise of variance 1: white noise, seen through the amplifier.

    It falls off outside the band no faster than the signal does, so no frequency is noise-free.
    """
    frequencies = rfftfreq(BLOCK, 1 / fs)
    low, high = band_hz
    gain = frequencies / np.hypot(frequencies, low) / np.sqrt(1 + (frequencies / high) ** 12)
    gain *= BLOCK / 2 / np.linalg.norm(gain)
    spectrum = rng.standard_normal((channels, 2 * len(gain)), np.float32).view(np.complex64)
    return irfft(spectrum * gain.astype(np.float32), BLOCK).T
