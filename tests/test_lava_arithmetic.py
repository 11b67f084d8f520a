"""Our fixed point at its edges, judged by Lava's stock models with none of our code generation."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import need_target, open_engine

from neurodec.compiler.program import STATE_LIMIT, Dense, Layer, Neurons, Program
from neurodec.targets import Options, lava
from neurodec.targets.lava.install import FOLDER, lava_directory

WEIGHTS = [[254, 254, 254], [-256, -256, -256], [254, -256, 2], [-2, -6, 0], [128, 0, 128]]
HIGHEST = (1 << 17) - 1  # a threshold that only a saturated voltage passes
PLAIN = {"weights": WEIGHTS, "du": 1000, "dv": 300, "vth": 400, "bias_mant": 0, "bias_exp": 0}
CASES = {
    name: PLAIN | {"weight_exp": 0} | changes
    for name, changes in {
        "wrap": {"weight_exp": 7, "du": 0, "dv": 4095, "vth": HIGHEST},
        "wrap at the very limit": {"weight_exp": 9, "du": 4095, "dv": 4095, "vth": HIGHEST},
        "wrap more than once": {"weight_exp": 12, "du": 4095, "vth": HIGHEST},
        "saturation": {"weight_exp": 6, "du": 2047, "dv": 0, "vth": HIGHEST},
        "negative rounding": {"weight_exp": -3, "du": 1364, "dv": 1365, "vth": 90},
        "decays of 0": {"du": 0, "dv": 0},
        "decays of 4095": {"du": 4095, "dv": 4095},
        "a tie with the threshold": {"du": 4095, "dv": 4096, "vth": 254},
        "lowest bias": {"bias_mant": -4096, "bias_exp": 7, "dv": 0},
        "highest bias": {"bias_mant": 4095, "bias_exp": 3, "vth": 2000},
    }.items()
}
X = (np.random.default_rng(0).random((40, 3)) < 0.6).astype(int)


def twin(case, emits):
    """A layer with the values that Lava's documentation gives to these parameters."""

    def full(value):
        return np.full(len(WEIGHTS), value, np.int32)

    cells = Neurons(
        current_decay=full(4095 - case["du"]),
        voltage_decay=full(4096 - case["dv"]),
        drive=full(case["bias_mant"] << case["bias_exp"]),
        threshold=full(case["vth"] << 6),
        reset="zero",
        reset_value=full(0),
        initial_current=full(0),
        initial_voltage=full(0),
        emits=emits,
    )
    synapses = Dense(source=0, weight=np.array(WEIGHTS, np.int32), exponent=case["weight_exp"])
    return Layer(name=emits, shape=(len(WEIGHTS),), synapses=(synapses,), dynamics=cells)


def program(emits):
    layers = (Layer(name="input", shape=(3,)), *(twin(case, emits) for case in CASES.values()))
    return Program(layers=layers, outputs=(1,), precision="fixed").probed()


def assert_cases_reach_their_edges(traces):
    u, v, spikes = ({name: trace[:, n] for name, trace in traces.items()} for n in range(3))
    assert u["wrap"][:, 0].min() < 0 < u["wrap"][:, 1].max()  # against the sign of their input
    assert u["wrap at the very limit"][:, 4].max() == STATE_LIMIT
    assert u["wrap more than once"].max() > STATE_LIMIT
    assert v["saturation"].min() == v["lowest bias"].min() == 1 - STATE_LIMIT
    assert spikes["saturation"].any()
    assert -64 in u["negative rounding"][:, 3]  # -2 or -6 shifted right is -1, not 0
    assert 254 << 6 in v["a tie with the threshold"]
    assert all(spikes[name].any() for name in ("decays of 0", "decays of 4095", "highest bias"))


def test_edges_match_lavas_bit_accurate_models(tmp_path):
    need_target("lava")
    (tmp_path / "job.json").write_text(json.dumps({"x": X.tolist(), "cases": CASES}))
    subprocess.run(
        [sys.executable, Path(__file__).with_name("lava_judge.py"), "job.json", "traces.npz"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(FOLDER), str(lava_directory())])},
        check=True,
        timeout=600,
    )
    traces = dict(np.load(tmp_path / "traces.npz"))
    assert_cases_reach_their_edges(traces)
    late = np.concatenate([0 * X[:1], X[:-1]])[np.newaxis]  # Dense takes a step
    for emits, row in (("voltage", 1), ("spikes", 2)):
        for target in ("reference", "native", "lava"):
            with open_engine(program(emits), target) as engine:
                outputs = np.split(engine.run(late)[0], len(CASES), axis=1)
            for name, output in zip(CASES, outputs, strict=True):
                assert (output == traces[name][:, row]).all(), (target, emits, name)


@pytest.mark.parametrize(("emits", "stock"), [("spikes", True), ("voltage", False)])
def test_the_edges_cover_both_stock_processes_and_ours(emits, stock, tmp_path):
    assert lava.emit(program(emits), tmp_path, Options("lava"))["lava"]["stock_only"] == stock
