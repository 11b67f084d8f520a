"""Target lava against the reference, on Lava's own runtime."""

import ast
import os
import subprocess
import sys
from dataclasses import replace
from typing import get_args

import numpy as np
import programs
import pytest
from programs import conv, dense, f32, layer, neurons
from support import assert_matches_reference, need_target, open_engine, random_spikes

from neurodec.compiler.program import Delay, Dense, OneToOne, Program, Reset
from neurodec.targets import Options, lava
from neurodec.targets.lava.install import lava_directory
from neurodec.targets.reference import ReferenceEngine

both = pytest.mark.parametrize("precision", ["float", "fixed"])


def assemble(layers, precision):
    if precision == "fixed":
        layers = [programs.rounded(one) for one in layers]
    return Program(layers=tuple(layers), outputs=(len(layers) - 1,), precision=precision)


def chosen(program, directory):
    """{layer: (its process, those of its synapses...)}, from the manifest."""
    layers = lava.emit(program, directory, Options("lava"))["lava"]["layers"]
    for entry in [*layers, *(synapses for one in layers for synapses in one["synapses"])]:
        assert entry["stock"] != bool(entry.get("reason"))
    return {e["name"]: (e["process"], *(s["process"] for s in e["synapses"])) for e in layers}


def assert_same(program, x):
    """Every layer, in windows that follow one another and step by step."""
    program = program.probed()
    expected = ReferenceEngine(program).run(x)
    starts = np.cumsum([one.size for one in program.layers[1:-1]])
    for one, output in zip(program.layers[1:], np.split(expected, starts, axis=2), strict=True):
        assert output.any(), f"layer {one.name} is silent"
    tolerance = 0 if program.precision == "fixed" else 1e-5
    with open_engine(program, "lava") as engine:
        stepped = [engine.step(frame) for frame in x[0, :4]]
        found = engine.run(x)  # which must leave the state of `step` alone
        stepped += [engine.step(frame) for frame in x[0, 4:8]]
        engine.reset()
        again = [engine.step(frame) for frame in x[0, :2]]
    for got, wanted in ((found, expected), (stepped, expected[0, :8]), (again, expected[0, :2])):
        np.testing.assert_allclose(got, wanted, rtol=tolerance, atol=tolerance)


@both
@pytest.mark.parametrize("name", ["recurrent", "skip_and_delay", "conv2d", "conv1d"])
def test_shared_programs(name, precision):
    program = programs.build(name, precision)
    assert_same(program, random_spikes(program.input_shape, batch=3, steps=14))


def test_verify_passes():
    program = programs.build("membrane")
    assert_matches_reference(program, "lava", random_spikes(program.input_shape, batch=2))


@both
def test_every_reset_rule(precision):
    rng = np.random.default_rng(1)
    layers = [layer("input", (6,))]
    layers.append(layer("drive", (6,), dense(rng, 0, 6, 6, 0.3), dynamics=programs.readout(6)))
    if precision == "fixed":  # its voltage is in units of 64 inputs
        relay = OneToOne(source=1, weight=np.ones(6, np.int32), exponent=-6)
    else:
        relay = OneToOne(source=1, weight=f32(np.full(6, 0.25)))
    for rule in get_args(Reset):
        for emits in ("spikes", "voltage")[: 1 + (rule != "none")]:
            cells = neurons(6, 0.2, 0.8, 4, rule, emits, initial_voltage=rng.uniform(0, 8, 6))
            layers.append(layer(f"{rule} {emits}", (6,), dynamics=cells))
    program = assemble(layers, precision)
    fed = [replace(one, synapses=(relay,)) for one in program.layers[2:]]
    assert_same(replace(program, layers=(*program.layers[:2], *fed)), random_spikes((6,), 2, 14))


def restless(rng):
    """Stock layers that would fire, each in its own way, while they wait for their input."""

    def cells():
        start = {"initial_current": rng.uniform(0, 0.5, 8), "initial_voltage": rng.random(8)}
        return neurons(8, 0.5, 0.9, drive=rng.uniform(0, 0.4, 8), **start)

    def weights(source, **more):
        return dense(rng, source, 8, 8, 0, 0.4, **more)

    def bias():
        return f32(rng.normal(0, 0.2, 8))

    scaled = OneToOne(source=1, weight=f32(rng.normal(0, 0.5, 8)))
    picture = conv(rng, 0, (2, 2, 2), 2, (3, 3), padding=((1, 1), (1, 1)))
    return [
        layer("input", (8,)),
        layer("a", (8,), weights(0), weights(1, recurrent=True), bias=bias(), dynamics=cells()),
        layer("b", (8,), weights(1), weights(3, recurrent=True), dynamics=cells()),
        layer("side", (8,), weights(0), bias=bias(), dynamics=neurons(8, 0, 1.0, 0.5)),
        layer("late", (8,), dense(rng, 2, 8, 8, 1), dynamics=Delay(np.arange(8) % 3)),
        layer("c", (8,), weights(4), weights(0), scaled, picture, dynamics=cells()),
    ]


@both
def test_stock_processes_line_up_with_bias_state_skips_and_graded_input(precision, tmp_path):
    rng = np.random.default_rng(2)
    program = assemble(restless(rng), precision)
    assert chosen(program, tmp_path) == {
        "a": ("LIF", "Dense", "Dense"),
        "b": ("LIF", "Dense", "Dense"),
        "side": ("LIF", "Dense"),
        "late": ("DelayDense", "part of the layer"),
        "c": ("LIF", "Dense", "DelayDense", "DelaySparse", "Conv")
        if precision == "float"
        else ("LIF", "Dense", "DelayDense", "DelaySparse", "Sparse"),
    }
    x = random_spikes((8,), 3, 12) * rng.integers(-2, 4, (3, 12, 8))
    assert_same(program, x * 0.7 if precision == "float" else x)


@both
def test_what_stock_processes_cannot_express(precision, tmp_path):
    rng = np.random.default_rng(3)
    same, back = OneToOne(source=1, weight=f32(np.ones(5))), dense(rng, 2, 5, 5, recurrent=True)
    program = assemble(
        [
            layer("input", (5,)),
            layer("first", (5,), dense(rng, 0, 5, 5, 0.3), back, dynamics=neurons(5, 1.0)),
            layer("looped", (5,), dense(rng, 1, 5, 5, 0.3), dynamics=neurons(5)),
            layer("twice", (5,), same, same, dynamics=Delay(np.array([0, 1, 2, 3, 70]))),
            layer("out", (5,), dense(rng, 3, 5, 5, 0.3), back, dynamics=neurons(5)),
        ],
        precision,
    )
    assert chosen(program, tmp_path) == {
        "first": ("LIF" if precision == "float" else "Neurons", "Dense", "Dense"),
        "looped": ("LIF", "Synapses"),
        "twice": ("Relay", "direct connection", "Synapses"),
        "out": ("LIF", "Dense", "Dense"),
    }
    assert_same(program, random_spikes((5,), 2, 80))


def test_fixed_point_values_that_stock_processes_would_change(tmp_path):
    plain = programs.build("zero", "fixed")
    source, hidden = plain.layers[:2]
    cells, weight = hidden.dynamics, hidden.synapses[0].weight

    def variant(name, weight=weight, **changes):
        synapses = (Dense(source=0, weight=weight.astype(np.int32), exponent=1),)
        return replace(hidden, name=name, synapses=synapses, dynamics=replace(cells, **changes))

    layers = (
        source,
        variant("odd", weight + 1),
        variant("odd excitatory", abs(weight) + 1),
        variant("lowest", np.where(weight < 0, -256, 0), drive=cells.drive + (4095 << 5)),
        variant("threshold", threshold=cells.threshold + 1),
        variant("drive", drive=cells.drive + 4097),
    )
    program = replace(plain, layers=layers)
    assert chosen(program, tmp_path) == {
        "odd": ("LIF", "Synapses"),
        "odd excitatory": ("LIF", "Dense"),
        "lowest": ("LIF", "Synapses"),
        "threshold": ("Neurons", "Dense"),
        "drive": ("Neurons", "Dense"),
    }
    assert_same(program, random_spikes((12,), 2, 12))


def test_folder_runs_without_neurodec_and_names_stay_text(tmp_path):
    need_target("lava")
    names = ['"""\nraise SystemExit(9) #', "../x\r{0} \\", "<script>ñ\u2028'"]
    plain = programs.build("membrane", "fixed")
    layers = [replace(one, name=name) for one, name in zip(plain.layers, names, strict=True)]
    program = replace(plain, layers=tuple(layers))
    folder = tmp_path / "folder"
    folder.mkdir()
    assert list(chosen(program, folder)) == names[1:]
    tree = ast.parse((folder / "network.py").read_text())
    assert {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)} > {*names[1:]}
    (folder / "neurodec.py").write_text("raise SystemExit('neurodec was imported')")

    def run(x):
        np.save(tmp_path / "x.npy", x)
        return subprocess.run(
            [sys.executable, folder / "run.py", "x.npy", "y.npy"],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(lava_directory())},
            capture_output=True,
            text=True,
            timeout=300,
        )

    x = random_spikes((12,), 2, 10)
    done = run(x)
    assert (done.returncode, done.stderr) == (0, "")
    assert "(batch, time, 12)" in run(x[..., :5]).stderr
    expected = ReferenceEngine(program).run(x)
    assert expected.any() and (np.load(tmp_path / "y.npy") == expected).all()


def test_gesture_network_gives_snntorchs_spikes_with_stock_processes(data_dir, cli, tmp_path):
    need_target("lava")
    model, data = data_dir / "gesture/gesture.nir", data_dir / "gesture/test.npz"
    done = cli("run", model, data, "--target", "lava", "--limit", 12, "-o", tmp_path / "y.npy")
    assert done.status == 0, done.err
    expected = np.load(data_dir / "gesture/expected.npy")[:12]
    assert expected.any() and (np.load(tmp_path / "y.npy") == expected).all()
    for precision in ("float", "fixed"):
        flags = ("--target", "lava", "--precision", precision, "-o", tmp_path / precision, "--json")
        assert cli("compile", model, *flags).json["lava"]["stock_only"]
