"""Stachaczyk et al. (2020), II-C to II-F: LDA on discharge features or RMS in 30 ms, masked."""

from itertools import combinations

import numpy as np
from sklearn.metrics import mutual_info_score

from neurodec.decoders.baselines import features
from neurodec.decoders.baselines.fitting import classify, lda
from neurodec.decoders.baselines.study import Answer, Decoder, Round, Study
from neurodec.signals.data import Recording, SpikeTrains

FRAME_S = 0.03
FEATURES = ("spike_count", "timing_spread", "interval")

_ACTIVE_SHARE = 0.7  # of the largest RMS
_LONGEST_INTERVAL_S = 0.25  # a longer one is a pause, and counts as this long
_POTENTIAL_S = 0.01  # on each side of a discharge
_MOST_AVERAGED = 200
_INFORMATION_BINS = 16


def masked(values: np.ndarray, rms: np.ndarray, contractions: np.ndarray) -> np.ndarray:
    """`values` (windows, frames, sites, ...), with 0 at sites under 70% of the largest RMS.

    `rms` is (windows, frames, sites). As in the paper, it is averaged over a whole contraction.
    """
    result = values.copy()
    for contraction in np.unique(contractions):
        rows = np.flatnonzero(contractions == contraction)
        activity = np.sqrt(np.mean(rms[rows] ** 2, axis=(0, 1)))
        quiet = np.flatnonzero(activity < _ACTIVE_SHARE * activity.max())
        result[np.ix_(rows, np.arange(values.shape[1]), quiet)] = 0
    return result


def electrode_trains(recording: Recording, trains: SpikeTrains) -> list[np.ndarray]:
    """For each electrode, the pooled discharges of the units whose potential is large there."""
    reach, signal = round(_POTENTIAL_S * recording.fs), recording.signal
    seen = np.zeros((trains.unit_count, signal.shape[1]), bool)
    for unit in range(trains.unit_count):
        train = trains.discharges(unit)
        train = train[(train >= reach) & (train < len(signal) - reach)]
        if len(train):
            around = train[:: len(train) // _MOST_AVERAGED + 1, np.newaxis] + np.arange(
                -reach, reach + 1
            )
            size = np.nan_to_num(signal[around].mean(axis=0, dtype=np.float64).std(axis=0))
            seen[unit] = size >= _ACTIVE_SHARE * size.max()
    return [trains.samples[units[trains.units]] for units in seen.T]


def discharge_features(train: np.ndarray, starts: np.ndarray, length: int, fs: float) -> np.ndarray:
    """(windows, frames, 3): the count, the spread of the times and the mean interval, in ms.

    An interval belongs to the frame of the discharge that ends it.
    """
    first, last = np.searchsorted(train, starts), np.searchsorted(train, starts + length)
    count = last - first
    longest = _LONGEST_INTERVAL_S * fs
    intervals = np.minimum(np.diff(train, prepend=-np.inf), longest)
    total, squares, between = np.zeros((3, *starts.shape))
    for nth in range(count.max(initial=0)):
        there = nth < count
        since_start = train[first[there] + nth] - starts[there]
        total[there] += since_start
        squares[there] += since_start**2
        between[there] += intervals[first[there] + nth]
    some = np.maximum(count, 1)
    spread = np.sqrt(np.maximum(squares / some - (total / some) ** 2, 0))
    return np.stack([count, 1000 * spread / fs, 1000 * between / some / fs], axis=2)


def information_bits(values: np.ndarray, labels: np.ndarray) -> dict[str, dict[str, float]]:
    """Of (frames, 3) features: each one's entropy, and what it shares with others and the class."""

    def binned(series: np.ndarray) -> np.ndarray:
        return np.digitize(series, np.histogram_bin_edges(series, _INFORMATION_BINS)[1:-1])

    def shared(one: np.ndarray, other: np.ndarray) -> float:
        return round(float(mutual_info_score(one, other) / np.log(2)), 4)

    bins = {name: binned(series) for name, series in zip(FEATURES, values.T, strict=True)}
    return {
        "entropy": {name: shared(series, series) for name, series in bins.items()},
        "mutual": {f"{a}/{b}": shared(bins[a], bins[b]) for a, b in combinations(FEATURES, 2)},
        "with_class": {name: shared(series, labels) for name, series in bins.items()},
    }


def neural_lda(study: Study) -> Decoder:
    """A site is an electrode where the files hold their signal too, and otherwise a unit."""
    if at_electrodes := len(study.recordings) == len(study.datasets):
        trains = features.own_trains(study)
        sites = [electrode_trains(*pair) for pair in zip(study.recordings, trains, strict=True)]
    else:
        trains = features.matched_trains(study)
        sites = [[each.discharges(unit) for unit in range(each.unit_count)] for each in trains]
    parts = []
    for file, pooled in enumerate(sites):
        frames = study.frames(file, FRAME_S, FRAME_S)
        parts.append(np.stack([discharge_features(t, *frames, trains[file].fs) for t in pooled], 2))
    values = np.concatenate(parts)
    # The mean square of a train of ones and zeros is in proportion to its count.
    values = masked(values, np.sqrt(values[..., 0]), study.contractions)

    def decode(round_: Round) -> Answer:
        votes = classify(lda(), values.reshape(*values.shape[:2], -1), round_, standardise=True)
        seen = values[round_.train].reshape(-1, *values.shape[2:])
        active = np.maximum((seen[..., 0] > 0).sum(axis=1), 1)
        pooled = seen.sum(axis=1) / np.column_stack([np.ones(len(seen)), active, active])
        labels = np.repeat(round_.labels[round_.train], values.shape[1])
        details = {"sites": "electrodes" if at_electrodes else "units"}
        return Answer(votes, {**details, "information_bits": information_bits(pooled, labels)})

    return decode


def masked_rms_lda(study: Study) -> Decoder:
    power = features.squared(features.band_pass(10, 500, order=2))
    rms = features.frame_rms(study, FRAME_S, FRAME_S, power)
    values = masked(rms, rms, study.contractions)
    return lambda round_: Answer(classify(lda(), values, round_, standardise=True))
