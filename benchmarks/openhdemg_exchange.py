"""Checks by running openhdemg that it opens our export, and that we open its JSON.

openhdemg is GPL and no dependency of neurodec. Install it apart, and name that folder:

    pip install --target PEER --no-deps openhdemg==0.1.2 pandas seaborn pyperclip
    PYTHONPATH=PEER python benchmarks/openhdemg_exchange.py
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import DATA

from neurodec.signals.data import Recording
from neurodec.signals.exports import write_openhdemg
from neurodec.signals.readers import read_data
from neurodec.signals.simulate import simulate_spike_trains


def same_units(theirs: dict, ours: Recording) -> bool:
    trains = ours.spike_trains
    assert trains is not None
    return (
        theirs["FSAMP"] == ours.fs
        and theirs["NUMBER_OF_MUS"] == trains.unit_count
        and all(np.array_equal(u, trains.discharges(n)) for n, u in enumerate(theirs["MUPULSES"]))
        and np.allclose(theirs["RAW_SIGNAL"], ours.signal, rtol=0, atol=1e-6)
        and np.allclose(theirs["REF_SIGNAL"][0], np.asarray(ours.annotations.force), 0, 1e-6)
    )


def main() -> int:
    try:
        import openhdemg.library as peer
    except ImportError as error:
        print(f"openhdemg does not import ({error}).\n{__doc__}")
        return 2
    warnings.simplefilter("ignore")
    source = DATA / "hdemg/otb_testfile.mat"
    ours, theirs = read_data(source), peer.emg_from_otb(str(source))
    assert isinstance(ours, Recording)
    checks = {"both read the OTBioLab+ export alike": same_units(theirs, ours)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "exchange.json"
        peer.save_json_emgfile(theirs, str(path), compresslevel=1)
        reopened = read_data(path)
        assert isinstance(reopened, Recording)
        checks["we open its JSON"] = same_units(theirs, reopened)

        write_openhdemg(path, ours)
        exported = peer.emg_from_json(str(path))
        checks["it opens our export of a recording"] = same_units(exported, ours)
        checks["its 0/1 trains are the same"] = np.array_equal(
            exported["BINARY_MUS_FIRING"], theirs["BINARY_MUS_FIRING"]
        )
        for analysis in (peer.compute_covisi, peer.compute_dr):
            results = [
                analysis(f, start_steady=20000, end_steady=50000) for f in (exported, theirs)
            ]
            checks[f"its {analysis.__name__} agrees on our export"] = results[0].equals(results[1])

        trains = simulate_spike_trains(classes=2, repetitions=1, grids=1)
        write_openhdemg(path, trains)
        counts = peer.emg_from_json(str(path))["BINARY_MUS_FIRING"].sum()
        checks["it opens our export of spike trains alone"] = np.array_equal(
            counts, np.bincount(trains.units, minlength=trains.unit_count)
        )
    for claim, holds in checks.items():
        print(f"{'yes' if holds else 'NO ':3}  {claim}")
    return 0 if all(checks.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
