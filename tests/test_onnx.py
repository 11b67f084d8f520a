from dataclasses import replace

import numpy as np
import onnx
import programs
import pytest
from programs import dense, f32, layer, neurons, pool
from support import assert_matches_reference, open_engine, random_spikes

from neurodec.compiler.program import Delay, OneToOne, Program
from neurodec.targets import Options, find_target
from neurodec.targets.onnx.engine import open_session
from neurodec.targets.onnx.graphs import step_graph, window_graph


def oddities():
    """A bias alone, a lagged input, a lagged earlier layer, a free loop, and a 3 x 3 pool."""
    rng = np.random.default_rng(1)
    ones = f32(np.ones(9))
    layers = [
        layer("input", (1, 3, 3)),
        layer("lagged", (9,), OneToOne(source=0, weight=ones, recurrent=True)),
        layer("steady", (4,), bias=f32([0.1, 0.2, 0.3, 0.4]), dynamics=neurons(4)),
        layer("constant", (2,), bias=f32([1, 1])),
        layer(
            "free", (4,), dense(rng, 4, 4, 4, recurrent=True), bias=ones[:4], dynamics=neurons(4)
        ),
        layer("count", (1, 1, 1), pool(1, (1, 3, 3), (3, 3)), dynamics=neurons(1, 0, 0, 3, "none")),
        layer("prompt", (9,), OneToOne(source=1, weight=ones), dynamics=Delay(np.zeros(9, int))),
        layer("out", (3,), dense(rng, 6, 3, 9, recurrent=True), dynamics=neurons(3, 0.5, 0)),
    ]
    return Program(layers=tuple(layers), outputs=(2, 3, 4, 5, 7))


CASES = {name: programs.build(name) for name in programs.NAMES} | {"oddities": oddities()}
every_case = pytest.mark.parametrize("program", CASES.values(), ids=CASES)


def expected(program, x):
    output = open_engine(program, "reference").run(x)
    assert output.any()
    return pytest.approx(output, abs=1e-4)


@every_case
def test_matches_the_reference(program):
    assert_matches_reference(program, "onnx", random_spikes(program.input_shape))


@every_case
def test_steps_keep_state_until_reset(program):
    x = random_spikes(program.input_shape, batch=1)
    with open_engine(program, "onnx") as engine:
        for _ in range(2):
            assert np.stack([engine.step(frame) for frame in x[0]])[None] == expected(program, x)
            engine.reset()


@every_case
@pytest.mark.parametrize("steps, batch", [(None, None), (None, 1), (12, None), (12, 4)])
def test_window_graphs_are_valid_and_start_from_rest(program, steps, batch):
    x = random_spikes(program.input_shape, batch or 3, steps=12)
    model = window_graph(program, steps, batch)
    onnx.checker.check_model(model, full_check=True)
    assert open_session(model).run(None, {"input": x})[0] == expected(program, x)


@pytest.mark.parametrize("name", ["recurrent", "skip_and_delay", "zero"])
def test_state_carries_across_the_pieces_of_a_big_job(name, monkeypatch):
    monkeypatch.setattr("neurodec.targets.onnx.engine._VALUES_A_STEP", 100)
    monkeypatch.setattr("neurodec.targets.onnx.engine._VALUES_A_CALL", 700)
    x = random_spikes(CASES[name].input_shape, batch=7, steps=45)
    assert_matches_reference(CASES[name], "onnx", x)


def test_emitted_files_run_alone_and_hold_no_layer_names(tmp_path):
    program = CASES["recurrent"]
    hostile = 'output"; $(rm x) \x00 \udc80'
    program = replace(program, layers=tuple(replace(a, name=hostile) for a in program.layers))
    details = find_target("onnx").emit(program, tmp_path, Options("onnx"))["onnx"]
    step, window = (onnx.load(tmp_path / details[key]) for key in ("step", "window"))
    for model in step, window:
        onnx.checker.check_model(model, full_check=True)
        assert (model.ir_version, model.opset_import[0].version) == (7, 13)
        assert b"rm x" not in model.SerializeToString()
    x = random_spikes(program.input_shape, batch=3)
    assert open_session(window).run(None, {"input": x})[0] == expected(program, x)

    session, outputs = open_session(step), []
    state = {k: v.repeat(3, 0) for k, v in np.load(tmp_path / details["initial_state"]).items()}
    names = ["output", *(f"next_{name}" for name in details["states"])]
    for frame in x.swapaxes(0, 1):
        output, *following = session.run(names, {"input": frame.copy(), **state})
        state = dict(zip(details["states"], following, strict=True))
        outputs.append(output)
    assert np.stack(outputs, axis=1) == expected(program, x)


def test_synapses_are_outside_the_time_loop_and_pools_are_pools():
    def kinds(model):
        return [node.op_type for node in model.graph.node]

    unrolled = kinds(window_graph(CASES["conv2d"], steps=10))
    assert [unrolled.count(kind) for kind in ("Conv", "AveragePool", "MatMul")] == [2, 1, 1]
    assert "MaxPool" in kinds(step_graph(CASES["conv1d"]))
