"""Motor neurons under a given drive: recruitment, rate coding and irregular intervals."""

from dataclasses import dataclass

import numpy as np

CONTROL_HZ = 100  # the rate at which drives are worked out
INTERVAL_VARIABILITY = 0.15

_DERECRUITMENT = 0.8  # a unit stops at this share of the drive that recruited it
_SHORTEST_INTERVAL = 0.5  # of the mean interval
_TWITCH_LENGTH_S = 0.8


@dataclass(frozen=True)
class MotorNeuron:
    threshold: float  # % of maximal voluntary contraction
    size: float  # its place in the order of recruitment, from 0 to 1
    first_rate_hz: float
    gain_hz: float  # for each % of drive above the threshold

    @classmethod
    def draw(cls, size: float, top_drive: float, rng: np.random.Generator) -> "MotorNeuron":
        """Thresholds grow exponentially with size, so most units start early (Fuglevand 1993)."""
        return cls(
            threshold=top_drive * 0.08 * 10**size,
            size=size,
            first_rate_hz=rng.uniform(6.5, 9),
            gain_hz=rng.uniform(0.35, 0.65),
        )

    def rate_hz(self, drive: np.ndarray) -> np.ndarray:
        starts, stops = drive >= self.threshold, drive < _DERECRUITMENT * self.threshold
        last_event = np.maximum.accumulate(np.where(starts | stops, np.arange(len(drive)), 0))
        # Small units level off at higher rates than large ones.
        headroom = 30 - 8 * self.size - self.first_rate_hz
        above = np.maximum(drive - self.threshold, 0) * self.gain_hz
        return starts[last_event] * (self.first_rate_hz + headroom * np.tanh(above / headroom))

    def discharge_times(self, drive: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Seconds. The unit discharges each time its integrated rate has grown by about 1."""
        cycles = np.r_[0, np.cumsum(self.rate_hz(drive)) / CONTROL_HZ]
        steps = rng.normal(1, INTERVAL_VARIABILITY, int(cycles[-1] / _SHORTEST_INTERVAL) + 2)
        marks = np.cumsum(np.maximum(steps, _SHORTEST_INTERVAL)) - rng.uniform(0, 0.5)
        return np.interp(marks[marks < cycles[-1]], cycles, np.arange(len(cycles)) / CONTROL_HZ)

    def force(self, times: np.ndarray, steps: int) -> np.ndarray:
        """Its summed twitches. Large units are up to 30 times as strong and twice as fast."""
        phase = np.arange(0, _TWITCH_LENGTH_S, 1 / CONTROL_HZ) / (0.09 * 0.5**self.size)
        train = np.bincount((times * CONTROL_HZ).astype(int), minlength=steps)
        return np.convolve(train, 30**self.size * phase * np.exp(1 - phase))[:steps]


def slow_noise(steps: int, cutoff_hz: float, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise of variance 1, with half of its power left at `cutoff_hz`."""
    width = 0.1325 * CONTROL_HZ / cutoff_hz
    kernel = np.exp(-0.5 * (np.arange(-int(4 * width), int(4 * width) + 1) / width) ** 2)
    white = rng.standard_normal(steps + len(kernel) - 1)
    return np.convolve(white, kernel / np.linalg.norm(kernel), "valid")
