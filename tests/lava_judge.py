"""Run by test_lava_arithmetic.py: Lava's bit-accurate Dense and LIF, wired here by hand.

Arguments: a JSON file of input spikes and cases, and the .npz file for the u, v and spikes of each.
"""

import json
import sys
from pathlib import Path

import lava_fixes  # noqa: F401
import numpy as np
from lava.magma.core.run_conditions import RunSteps
from lava.magma.core.run_configs import Loihi1SimCfg
from lava.proc.dense.process import Dense
from lava.proc.io import sink, source
from lava.proc.lif.process import LIF

job = json.loads(Path(sys.argv[1]).read_text())
spikes = source.RingBuffer(data=np.array(job["x"]).T)
parts = {}
for name, case in job["cases"].items():
    weights = np.array(case.pop("weights"))
    dense = Dense(weights=weights, weight_exp=case.pop("weight_exp"))
    lif = LIF(shape=weights.shape[:1], **case)
    record = sink.RingBuffer(shape=weights.shape[:1], buffer=len(job["x"]))
    spikes.s_out.connect(dense.s_in)
    dense.a_out.connect(lif.a_in)
    lif.s_out.connect(record.a_in)
    parts[name] = (lif, record, [])
try:
    for _ in job["x"]:
        spikes.run(RunSteps(1), Loihi1SimCfg(select_tag="fixed_pt"))
        for lif, _, states in parts.values():
            states.append([lif.u.get(), lif.v.get()])
    traces = {
        name: np.concatenate([states, record.data.get().T[:, np.newaxis]], axis=1)
        for name, (_, record, states) in parts.items()
    }
finally:
    spikes.stop()
np.savez(sys.argv[2], **traces)
