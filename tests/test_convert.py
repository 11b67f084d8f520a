import csv
import gzip
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from signal_files import assert_same, refusal, trains_of

from neurodec.signals.data import Annotations, SpikeTrains
from neurodec.signals.exports import write_openhdemg, write_table
from neurodec.signals.readers import read_data
from neurodec.signals.writers import write_data

FIXTURES = Path(__file__).parent / "fixtures"
RECORDED_UNITS = [[42, 175, 292, 386, 500], [39, 132, 224, 319, 413, 505], [11, 152, 278, 402, 510]]


@pytest.mark.parametrize("suffix", ["npz", "csv", "json"])
def test_spike_trains_of_version_1_open(suffix):
    trains = read_data(FIXTURES / f"spike_trains_v1.{suffix}")
    known = trains.annotations
    assert (trains.fs, trains.sample_count, trains.samples.sum()) == (2048, 11469, 852353)
    assert [len(train) for train in trains_of(trains)] == [39, 29, 15, 13, 11, 33]
    assert (trains.unit_names[5], trains.muscles[1]) == ("EDC_ring_1", "FDS_middle")
    assert (known.classes, known.simulated) == (("index_flexion", "middle_flexion"), True)
    assert known.labels[[700, 1600, 4500]].tolist() == [-1, 0, 1]
    assert (known.trials[7300], known.phase_names[known.phases[1600]]) == (1, "plateau")
    if suffix != "csv":
        assert (trains.quality["silhouette"][0], known.subject) == (0.9, "S1")


@pytest.mark.parametrize("name", ["recording_v1.npz", "saved_by_openhdemg.json"])
def test_a_recording_of_version_1_opens_also_as_openhdemg_saved_it(name):
    recording = read_data(FIXTURES / name)
    assert (recording.signal.shape, recording.fs) == ((512, 4), 2048)
    np.testing.assert_allclose(recording.signal[100, :2], [0.7491914, 1.1125906], rtol=1e-6)
    assert recording.annotations.force[100] == pytest.approx(30.318546)
    assert trains_of(recording) == RECORDED_UNITS


def test_windows_of_version_1_open():
    windows = read_data(FIXTURES / "windows_v1.npz")
    assert windows.x.sum(axis=(1, 2)).tolist() == [8, 7, 9, 9, 9, 9, 10, 6]
    assert (windows.y.tolist(), windows.classes[1]) == ([0, 0, 1, 1, 1, 1, 0, 0], "middle_flexion")


@pytest.mark.parametrize("name", ["recording_v1.npz", "spike_trains_v1.npz"])
@pytest.mark.parametrize("suffix", ["npz", "json"])
def test_nothing_is_lost_on_the_way_out_and_back(cli, tmp_path, name, suffix):
    summary = cli("convert", FIXTURES / name, "-o", tmp_path / f"out.{suffix}", "--json").json
    assert summary["simulated"]
    assert_same(read_data(summary["output"]), read_data(FIXTURES / name))


@pytest.mark.parametrize("write", [write_data, write_table, write_openhdemg])
@pytest.mark.parametrize("units", [[[], [3, 3, 8], [], []], [[0]], [[]], []])
def test_silent_single_and_no_units_survive(tmp_path, write, units):
    trains = SpikeTrains(
        samples=np.array([sample for unit in units for sample in unit], np.int64),
        units=np.repeat(np.arange(len(units)), [len(unit) for unit in units]),
        fs=2222.25,
        unit_count=len(units),
        sample_count=50,
    )
    write(tmp_path / "out", trains)
    assert_same(read_data(tmp_path / "out"), trains)


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_names_stay_text_in_a_table(tmp_path, delimiter):
    names = ("=1+1", "'quoted", 'a,"b";\tc', "@é")
    trains = SpikeTrains(
        samples=np.arange(4),
        units=np.arange(4),
        fs=10.0,
        unit_count=4,
        sample_count=4,
        unit_names=names,
        annotations=Annotations(labels=np.array([0, 0, 1, 1]), classes=("+x", "-y")),
    )
    write_table(tmp_path / "out.csv", trains, delimiter)
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter=delimiter))
    assert (rows[0]["unit_name"], rows[0]["label"], rows[1]["time_s"]) == (
        "'=1+1",
        "'+x",
        "0.1000000",
    )
    assert_same(read_data(tmp_path / "out.csv"), trains)


def test_an_export_has_the_entries_and_shapes_of_openhdemg_s_own_file(tmp_path):
    write_openhdemg(tmp_path / "out.json", read_data(FIXTURES / "recording_v1.npz"))
    ours, theirs = (
        {key: json.loads(text) for key, text in json.loads(gzip.decompress(p.read_bytes())).items()}
        for p in (tmp_path / "out.json", FIXTURES / "saved_by_openhdemg.json")
    )
    assert ours.keys() - theirs.keys() == {"NEURODEC"}
    for key in theirs.keys() - {"RAW_SIGNAL", "REF_SIGNAL", "FILENAME", "IED"}:
        assert ours[key] == theirs[key], key


def test_later_versions_are_refused(tmp_path):
    text = (FIXTURES / "spike_trains_v1.csv").read_text().replace("11469,1,1", "11469,1,2")
    (tmp_path / "new.csv").write_text(text)
    assert "Upgrade" in refusal(tmp_path / "new.csv")
    document = gzip.decompress((FIXTURES / "spike_trains_v1.json").read_bytes())
    (tmp_path / "new.json").write_bytes(document.replace(b'version\\": 1', b'version\\": 2'))
    assert "Upgrade" in refusal(tmp_path / "new.json")
    (tmp_path / "cut.json").write_bytes(gzip.compress(document)[:500])
    assert "cut short" in refusal(tmp_path / "cut.json")


def test_a_recording_s_units_with_labels_from_events(cli, tmp_path):
    (tmp_path / "events.csv").write_text("onset,duration,label\n0,0.125,fist\n")
    flags = ("--spike-trains", "--events", tmp_path / "events.csv", "-o", tmp_path / "u.npz")
    assert "3 units" in cli("convert", FIXTURES / "recording_v1.npz", *flags).out
    trains = read_data(tmp_path / "u.npz")
    assert isinstance(trains, SpikeTrains)
    assert trains.annotations.labels.tolist() == [0] * 256 + [-1] * 256
    assert trains.annotations.force is not None


def test_convert_refuses_without_touching_anything(cli, tmp_path):
    source = tmp_path / "r.npz"
    write_data(source, replace(read_data(FIXTURES / "recording_v1.npz"), spike_trains=None))
    before = source.read_bytes()
    cli("convert", source, "-o", tmp_path / "a.csv").refused("no spike trains", "decompose")
    cli("convert", source, "-o", tmp_path / "a.xlsx").refused(".npz")
    cli("convert", source, "-o", source).refused("is an input")
    cli("convert", source, "-o", tmp_path / "a.npz", "--fs", "nan").refused("--fs")
    cli("convert", source, "-o", tmp_path / "a.npz", "--time-unit", "h").refused("--time-unit")
    assert (list(tmp_path.iterdir()), source.read_bytes()) == ([source], before)


def test_the_summary_of_a_table_claims_no_force(cli, tmp_path):
    outcome = cli("convert", FIXTURES / "recording_v1.npz", "-o", tmp_path / "out.csv", "--json")
    assert outcome.json["force"] is False
