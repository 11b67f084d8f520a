"""Small labelled data whose classes can be told apart, for the tests of the decoders."""

import numpy as np

from neurodec.signals.data import Annotations, Recording, SpikeTrains
from neurodec.signals.writers import write_data

CLASSES = ("rest", "fist", "open")


def schedule(fs, trials, hold_s=1.0):
    hold = round(hold_s * fs)
    labels = np.tile(np.repeat(np.arange(len(CLASSES)), hold), trials)
    return Annotations(
        labels=labels,
        classes=CLASSES,
        trials=np.repeat(np.arange(trials), hold * len(CLASSES)),
        phases=np.tile(np.arange(hold) * 2 // hold, trials * len(CLASSES)),
        phase_names=("rising", "plateau"),
        simulated=True,
    )


def recording(seed=0, trials=4, fs=500.0, hum=0.0, channel_order=(0, 1, 2, 3)):
    """Noise whose strength on four channels tells the class, on a large offset."""
    known = schedule(fs, trials)
    strength = np.array([[1, 1, 1, 1], [12, 6, 2, 2], [2, 2, 6, 12]])[:, list(channel_order)]
    noise = np.random.default_rng(seed).normal(size=(len(known.labels), 4))
    mains = hum * np.sin(2 * np.pi * 50 * np.arange(len(noise)) / fs)[:, None]
    return Recording(signal=noise * strength[known.labels] + mains + 900, fs=fs, annotations=known)


def spike_trains(seed=0, trials=4, fs=1024.0, units=9, subject=None):
    """Each class makes every third unit discharge fast. The first five are of a hand muscle."""
    known = schedule(fs, trials)
    rates_hz = np.where(np.arange(units) % 3 == known.labels[:, None], 30.0, 2.0)
    samples, fired = np.nonzero(np.random.default_rng(seed).random(rates_hz.shape) < rates_hz / fs)
    return SpikeTrains(
        samples=samples,
        units=fired,
        fs=fs,
        unit_count=units,
        sample_count=len(rates_hz),
        unit_names=tuple(f"MU{unit}" for unit in range(units)),
        muscles=tuple("FDI" if unit < 5 else "FDS" for unit in range(units)),
        annotations=Annotations(**{**vars(known), "subject": subject}),
    )


def saved(folder, name, data):
    write_data(folder / f"{name}.npz", data)
    return folder / f"{name}.npz"
