"""The potential that a motor unit's fibres raise at each electrode.

Two waves leave each fibre's end plate and die out at the tendons. The fibre is a line of current
dipoles, in proportion to the slope of Rosenfalck's intracellular potential, in a conductor that
conducts five times better along the fibres than across them. Lengths are in millimetres: x across
the muscle, y into it, z along the fibres.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import butter, sosfilt

OVERSAMPLING = 4  # a discharge falls on one of this many instants within its sample

_ANISOTROPY = 5.0
_DURATION_S = 0.04
_HALF_LENGTH_MM = 45.0
_END_PLATE_SCATTER_MM = 2.5
_TENDON_SCATTER_MM = 4.0


@dataclass(frozen=True, eq=False)
class Electrode:
    fs: float
    band_hz: tuple[float, float]  # of the amplifier
    sites: np.ndarray  # (channels, 3)
    positions: np.ndarray  # (channels, 2): row and column
    implanted: bool

    @property
    def width_mm(self) -> float:
        return float(np.ptp(self.sites[:, 0]))


def surface_grid(spacing_mm: float) -> Electrode:
    """8 x 8 monopolar electrodes on the skin. A column runs along the fibres."""
    column, row = np.divmod(np.arange(64), 8)
    sites = np.column_stack([column - 3.5, np.zeros(64), row - 3.5]) * spacing_mm
    return Electrode(2048.0, (10, 500), sites, np.column_stack([row, column]), implanted=False)


def intramuscular_array() -> Electrode:
    """40 sites at 0.5 mm on a thread that crosses the fibres at 60 degrees."""
    row = np.arange(40)
    sites = np.outer((row - 19.5) * 0.5, (np.sin(np.pi / 3), 0, np.cos(np.pi / 3)))
    return Electrode(10240.0, (100, 4400), sites, np.column_stack([row, 0 * row]), implanted=True)


@dataclass(frozen=True)
class Territory:
    """Where a muscle lies under its electrode."""

    left_mm: float
    right_mm: float
    end_plates_mm: float
    fat_mm: float


def action_potential(
    electrode: Electrode, muscle: Territory, size: float, rng: np.random.Generator
) -> np.ndarray:
    """Microvolts, (OVERSAMPLING, samples, channels): one version for each delay within a sample."""
    velocity_mm_s = 1000 * (3.4 + 1.2 * size + rng.normal(0, 0.2))
    radius = 2 + 2 * size
    fibre_count = 40 * 8**size
    x = rng.uniform(muscle.left_mm, muscle.right_mm)
    if electrode.implanted:
        # Every fibre is modelled, as the nearest few shape the potential.
        y, modelled, step, nearest = rng.uniform(-4, 4), round(fibre_count), 0.2, 0.15
    else:
        y, modelled, step, nearest = muscle.fat_mm + radius + rng.uniform(0, 10), 24, 0.5, 1.0

    angle = rng.uniform(0, 2 * np.pi, modelled)
    reach = radius * np.sqrt(rng.random(modelled))
    across = np.column_stack([x + reach * np.cos(angle), y + reach * np.sin(angle)])
    zone = muscle.end_plates_mm + rng.normal(0, 4)
    end_plates = zone + rng.normal(0, _END_PLATE_SCATTER_MM, modelled)
    tendons = muscle.end_plates_mm + rng.normal(0, _TENDON_SCATTER_MM, (modelled, 2))

    # All fibres carry the same wave, so their lead fields add up before it is applied.
    travelled = np.arange(step / 2, _HALF_LENGTH_MM + 20, step)
    field = np.zeros((len(travelled), len(electrode.sites)))
    for place, end_plate, ends in zip(across, end_plates, tendons, strict=True):
        radial = _ANISOTROPY * (np.sum((electrode.sites[:, :2] - place) ** 2, axis=1) + nearest**2)
        for direction, end in zip((-1, 1), ends, strict=True):
            inside = travelled[travelled < _HALF_LENGTH_MM + direction * (end - end_plate)]
            along = inside[:, np.newaxis] + direction * (end_plate - electrode.sites[:, 2])
            squared = radial + along**2
            field[: len(inside)] += along / (squared * np.sqrt(squared))

    fast = electrode.fs * OVERSAMPLING
    times = np.arange(round(_DURATION_S * electrode.fs) * OVERSAMPLING) / fast
    behind = np.maximum(velocity_mm_s * times[:, np.newaxis] - travelled, 0)
    slope_mv_mm = 96 * behind**2 * (3 - behind) * np.exp(-behind)
    # A fibre's radius squared, times its conductivity over four times the tissue's, in uV/mV.
    scale = 1000 * 0.025**2 * 1.01 / (4 * 0.063) * (1 if electrode.implanted else 2)
    potential = slope_mv_mm @ field * (scale * step * fibre_count / modelled)

    low, high = electrode.band_hz
    amplifier = np.vstack(
        [butter(1, low, "high", fs=fast, output="sos"), butter(6, high, fs=fast, output="sos")]
    )
    potential = sosfilt(amplifier, potential, axis=0)
    tail = len(times) // 4
    potential[-tail:] *= np.hanning(2 * tail)[tail:, np.newaxis]
    delayed = [np.roll(potential, delay, axis=0)[::OVERSAMPLING] for delay in range(OVERSAMPLING)]
    return np.array(delayed, np.float32)
