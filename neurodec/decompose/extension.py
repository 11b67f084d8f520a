"""A signal with its delayed copies, which turn a convolutive mixture into an instantaneous one.

The extended signal is never built. Its row `t` is samples `t` to `t + extension - 1` of every
channel, which is a contiguous slice of the signal, so products with it are FFT convolutions.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

_LARGEST_RANK = 640
_PIECE_SAMPLES = 1 << 17


def extension_for(channels: int, rate: float) -> int:
    """About 1000 extended channels, as is usual, from 8 copies up to those that span 16 ms."""
    return max(8, min(round(1024 / channels), round(0.016 * rate), 64))


def extended_rows(signal: np.ndarray, extension: int) -> np.ndarray:
    """A view (rows, extension * channels) of a contiguous signal (samples, channels)."""
    channels = signal.shape[1]
    return sliding_window_view(signal.reshape(-1), extension * channels)[::channels]


class Extended:
    def __init__(self, signal: np.ndarray, extension: int) -> None:
        self.signal = signal
        self.extension = extension
        self.rows = extended_rows(signal, extension)
        self._size = 1 << max(6, (4 * extension - 1).bit_length())
        self._hop = self._size - extension + 1

    def __len__(self) -> int:
        return len(self.rows)

    def pieces(self) -> Iterator[tuple[int, "Extended"]]:
        """Consecutive stretches of rows, each small enough to hold its spectra and sources."""
        if len(self) <= _PIECE_SAMPLES:
            yield 0, self
            return
        for start in range(0, len(self), _PIECE_SAMPLES):
            stop = start + _PIECE_SAMPLES + self.extension - 1
            yield start, Extended(self.signal[start:stop], self.extension)

    @cached_property
    def whitening(self) -> np.ndarray:
        """(extension * channels, rank): rows times this have unit covariance.

        The weaker half of the eigenvectors holds noise and the filter's stop band, and is dropped.
        """
        values, vectors = np.linalg.eigh(self._covariance())
        rank = min(len(values) // 2, _LARGEST_RANK, int((values > values[-1] * 1e-7).sum()))
        kept = slice(len(values) - rank, None)
        return (vectors[:, kept] / np.sqrt(values[kept])).astype(np.float32)

    def _covariance(self) -> np.ndarray:
        """Block Toeplitz, so one product for each lag gives all of it."""
        count, channels = self.signal.shape
        lags = np.zeros((self.extension, channels, channels))
        for start in range(0, count, 4096):
            block = self.signal[start : start + 4096 + self.extension].astype(np.float64)
            for lag in range(self.extension):
                later = block[lag : lag + 4096]
                lags[lag] += block[: len(later)].T @ later
        order = range(self.extension)
        blocks = [[lags[j - i] if j >= i else lags[i - j].T for j in order] for i in order]
        return np.block(blocks) / count

    def whitened(self, instants: np.ndarray) -> np.ndarray:
        return self.rows[instants] @ self.whitening

    def folded(self, directions: np.ndarray) -> np.ndarray:
        """Directions in the whitened space, as filters (sources, extension * channels)."""
        return directions @ self.whitening.T

    @cached_property
    def _spectra(self) -> np.ndarray:
        """(frequencies, blocks, channels) of overlapping blocks."""
        blocks = -(-len(self) // self._hop)
        padded = np.zeros((blocks * self._hop + self.extension, self.signal.shape[1]), np.float32)
        padded[: len(self.signal)] = self.signal
        windows = sliding_window_view(padded, self._size, axis=0)[:: self._hop][:blocks]
        return np.ascontiguousarray(fft.rfft(windows.transpose(2, 0, 1), axis=0))

    def sources(self, filters: np.ndarray) -> np.ndarray:
        """`filters @ rows.T`."""
        taps = filters.astype(np.float32).reshape(len(filters), self.extension, -1)
        response = fft.rfft(taps.transpose(1, 0, 2), self._size, axis=0).conj()
        product = response @ self._spectra.transpose(0, 2, 1)
        blocks = fft.irfft(product.transpose(1, 2, 0), self._size, axis=2)
        return blocks[:, :, : self._hop].reshape(len(filters), -1)[:, : len(self)]

    def weighted_mean(self, weights: np.ndarray) -> np.ndarray:
        """`weights @ rows / len(rows)`."""
        count, blocks = len(weights), self._spectra.shape[1]
        padded = np.zeros((count, blocks * self._hop), np.float32)
        padded[:, : len(self)] = weights
        spectra = fft.rfft(padded.reshape(count, blocks, -1).transpose(2, 0, 1), self._size, axis=0)
        product = np.conjugate(spectra, out=spectra) @ self._spectra
        taps = fft.irfft(product, self._size, axis=0)[: self.extension]
        return taps.transpose(1, 0, 2).reshape(count, -1) / len(self)
