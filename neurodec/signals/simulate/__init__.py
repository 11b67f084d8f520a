"""Simulated data with its ground truth. The keywords of each function are those of `Design`.

    simulate_spike_trains(subject=2)                         ten gestures, about 93 motor units
    simulate_emg(hold_s=10)                                  one grid, 50 units, force; 19 s
    simulate_emg("gestures", grids=2, classes=3)             labelled, 128 channels
    simulate_emg("gestures", subject=2, repetitions=1)       384 channels, 95 units
    simulate_emg("digits", electrode="intramuscular")        two arrays of 40 sites

A recording's true discharges are its `spike_trains`. For one that is too long for memory,
`emg_simulation(run_session(design), ...).write(path)` makes it block by block.
"""

from typing import Any

from neurodec.signals.data import Recording, SpikeTrains
from neurodec.signals.simulate.session import Design, run_session

SPIKE_TRAIN_FS = 2048.0
DEFAULT_SNR_DB = 20.0


def simulate_spike_trains(protocol: str = "gestures", **design: Any) -> SpikeTrains:
    return run_session(Design(protocol=protocol, **design)).spike_trains(SPIKE_TRAIN_FS)


def simulate_emg(
    protocol: str = "force",
    *,
    electrode: str = "surface",
    snr_db: float = DEFAULT_SNR_DB,
    **design: Any,
) -> Recording:
    from neurodec.signals.simulate.emg import emg_simulation

    session = run_session(Design(protocol=protocol, **design))
    return emg_simulation(session, electrode, snr_db).recording()


def simulate_nerve(*, day: int | None = None, **design: Any) -> Recording:
    """One day's session from 56 sites in two nerves: ten movements and rest."""
    from neurodec.signals.simulate import nerve

    day = nerve.FIRST_DAY if day is None else day
    return nerve.nerve_simulation(Design(**design), day, nerve.DEFAULT_SNR_DB).recording()
