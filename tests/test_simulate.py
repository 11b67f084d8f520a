import tracemalloc

import numpy as np
import pytest
from signal_files import assert_same

from neurodec.signals.describe import describe
from neurodec.signals.readers import read_data
from neurodec.signals.simulate import (
    Design,
    action_potentials,
    run_session,
    simulate_emg,
    simulate_nerve,
    simulate_spike_trains,
)
from neurodec.signals.simulate.emg import emg_simulation
from neurodec.signals.simulate.motor_neurons import CONTROL_HZ, MotorNeuron


def test_the_random_streams_stay_as_they_are():
    trains = simulate_spike_trains()
    assert (len(trains.samples), trains.unit_count) == (166050, 81)
    assert not np.array_equal(simulate_spike_trains(seed=1).samples[:50], trains.samples[:50])


def test_the_protocol_of_tanzarella():
    subjects = [describe(simulate_spike_trains(subject=n)) for n in range(1, 6)]
    assert [each["units"] for each in subjects] == [81, 95, 103, 78, 110]
    assert len({muscle for each in subjects for muscle in each["muscles"]}) == 14
    assert np.mean([each["discharge_rate_hz"] for each in subjects]) == pytest.approx(13, abs=1)
    for each in subjects:
        assert (len(each["classes"]), each["trials"], each["simulated"]) == (10, 4, True)
        assert list(each["class_duration_s"].values()) == pytest.approx([16] * 10, abs=0.01)
        assert min(each["unit_discharges"]) > 20


def test_a_neuron_is_recruited_codes_by_rate_and_varies_by_15_percent():
    neuron = MotorNeuron(threshold=10, size=0.5, first_rate_hz=8, gain_hz=0.5)
    rng = np.random.default_rng(0)
    below, low, high = (
        np.diff(neuron.discharge_times(np.full(200 * CONTROL_HZ, drive), rng))
        for drive in (9.9, 10, 25)
    )
    assert len(below) == 0
    assert (1 / low.mean(), 1 / high.mean()) == pytest.approx((8, 15.1), rel=0.02)
    assert high.std() / high.mean() == pytest.approx(0.15, abs=0.01)
    assert (neuron.rate_hz(np.array([9, 10, 9, 7, 9])) > 0).tolist() == [0, 1, 1, 0, 0]


def test_a_pool_has_orderly_recruitment_common_drive_and_force():
    trains = simulate_spike_trains("force", hold_s=60)
    assert np.corrcoef(range(50), [trains.discharges(u)[0] for u in range(50)])[0, 1] > 0.9
    edges = np.arange(6, 64, 0.25) * trains.fs
    halves = [np.histogram(trains.samples[trains.units % 2 == odd], edges)[0] for odd in (0, 1)]
    assert np.corrcoef(*halves)[0, 1] > 0.5
    force, phases = trains.annotations.force, trains.annotations.phases
    assert force[phases == 2].mean() == pytest.approx(30, abs=0.1)
    assert not force[phases == 0].any()


def test_action_potentials_travel_along_the_fibres_at_a_muscle_s_speed():
    grid = action_potentials.surface_grid(8)
    muscle = action_potentials.Territory(3, 5, end_plates_mm=-20, fat_mm=2)
    potential = action_potentials.action_potential(grid, muscle, 0.5, np.random.default_rng(0))[0]
    peaks_s = np.abs(potential[:, 32:40]).argmax(axis=0) / grid.fs
    assert 3 < 0.024 / (peaks_s[6] - peaks_s[3]) < 5.5
    assert np.abs(potential[:, 32:40]).max() > 3 * np.abs(potential[:, :8]).max()


@pytest.mark.parametrize(("electrode", "channels"), [("surface", 64), ("intramuscular", 40)])
def test_emg_is_its_true_discharges_plus_noise_at_the_level_asked(electrode, channels):
    design = {"electrode": electrode, "units": 4, "classes": 1, "grids": 1, "hold_s": 1}
    clean, noisy = (simulate_emg("digits", snr_db=snr, **design) for snr in (np.inf, 10))
    assert clean.signal.shape[1] == channels
    power = np.mean(clean.signal[clean.annotations.phases > 0] ** 2)
    noise = np.mean((noisy.signal - clean.signal) ** 2)
    assert 10 * np.log10(power / noise) == pytest.approx(10, abs=0.5)


def test_each_true_discharge_is_a_peak_of_the_signal():
    recording = simulate_emg(units=1, hold_s=4, snr_db=np.inf)
    energy, train = np.sum(recording.signal**2, axis=1), recording.spike_trains.samples
    around = energy[train[:, np.newaxis] + np.arange(-20, 21)]
    assert len(train) > 50
    assert np.mean(np.abs(around.argmax(axis=1) - 20) <= 1) > 0.95
    energy[(train[:, np.newaxis] + np.arange(-82, 82)).clip(max=len(energy) - 1)] = 0
    assert not energy.any()


def test_six_grids_with_labels():
    recording = simulate_emg("gestures", subject=2, classes=1, repetitions=1, hold_s=0.1)
    assert (recording.signal.shape[1], recording.spike_trains.unit_count) == (384, 95)
    assert np.bincount(recording.grids).tolist() == [64] * 6
    assert recording.annotations.classes == ("thumb",)


def test_a_recording_is_written_without_being_held_in_memory(tmp_path):
    design = Design(protocol="force", units=2, hold_s=110)
    simulation = emg_simulation(run_session(design), "surface", 20)
    tracemalloc.start()
    simulation.write(tmp_path / "long.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    written = read_data(tmp_path / "long.npz")
    assert peak < written.signal.nbytes / 3
    np.testing.assert_array_equal(written.signal[8192:16384], simulation.block(1))


def test_a_nerve_is_louder_in_movement_and_drifts_over_days():
    def pattern(day):
        recording = simulate_nerve(day=day, repetitions=1)
        signal, known = recording.signal[::5].astype(float), recording.annotations
        assert (signal.shape[1], len(known.classes)) == (56, 11)
        rest = known.labels[::5] == known.classes.index("rest")
        return np.mean(signal[~rest] ** 2, axis=0) / np.mean(signal[rest] ** 2) - 1

    first, next_day, much_later = pattern(16), pattern(17), pattern(120)
    assert first.mean() == pytest.approx(1, abs=0.3)
    assert np.corrcoef(first, next_day)[0, 1] > np.corrcoef(first, much_later)[0, 1] + 0.1


def test_the_command_writes_what_the_library_makes(cli, tmp_path):
    flags = ("--signal", "surface", "--unit-count", 3, "--hold", 0.5, "--snr", 5, "--seed", 4)
    assert cli("simulate", *flags, "-o", tmp_path / "a.npz", "--json").json["channels"] == 64
    assert_same(read_data(tmp_path / "a.npz"), simulate_emg(units=3, hold_s=0.5, snr_db=5, seed=4))


@pytest.mark.parametrize(
    "flags",
    [
        ("--signal", "eeg"),
        ("--protocol", "dance"),
        ("--snr", "10"),
        ("--snr", "nan", "--signal", "surface", "--unit-count", "1"),
        ("--day", "3"),
        ("--grids", "7"),
        ("--unit-count", "0"),
        ("--subject", "0"),
        ("--hold", "9000"),
        ("--class-count", "2", "--signal", "nerve"),
    ],
)
def test_bad_flags_are_named(cli, tmp_path, flags):
    cli("simulate", *flags, "-o", tmp_path / "a.npz").refused(flags[0].removeprefix("--"))
    assert not list(tmp_path.iterdir())
