"""`verify` against targets that are made wrong on purpose."""

from dataclasses import replace

import numpy as np
import programs
import pytest
from programs import f32, layer, neurons
from support import random_spikes

from neurodec.compiler.program import Dense, Program
from neurodec.targets import Options, native
from neurodec.targets.reference import ReferenceEngine
from neurodec.targets.verify import verify


@pytest.fixture
def spoil(monkeypatch):
    """Make target native run a Program in which `change` has replaced one layer."""

    def install(index, change):
        def open_engine(program, options):
            layers = list(program.layers)
            layers[index] = change(layers[index])
            return ReferenceEngine(replace(program, layers=tuple(layers)))

        monkeypatch.setattr(native, "open_engine", open_engine)

    return install


def with_neurons(**changes):
    def change(one):
        values = {k: v(getattr(one.dynamics, k)) if callable(v) else v for k, v in changes.items()}
        return replace(one, dynamics=replace(one.dynamics, **values))

    return change


def check(program, x=None):
    x = random_spikes(program.input_shape, batch=16) if x is None else x
    return verify(program, x, Options("native"))


@pytest.mark.parametrize("precision", ["float", "fixed"])
def test_names_the_first_place(spoil, precision):
    def deaf(threshold):
        return np.where(np.arange(21) == 13, threshold * 100, threshold)

    program = programs.build("zero", precision)
    x = random_spikes(program.input_shape, batch=16)
    fired = ReferenceEngine(program.probed()).run(x)[:, :, 13]
    spoil(1, with_neurons(threshold=deaf))
    fault = check(program, x).fault
    assert (fault.layer, fault.neuron, fault.expected, fault.found) == ("hidden", 13, 1, 0)
    assert (fault.step, fault.window) == tuple(np.argwhere(fired.T)[0])


@pytest.mark.parametrize(
    "change",
    [
        with_neurons(reset="subtract"),
        with_neurons(reset="subtract_split"),
        with_neurons(voltage_decay=lambda decay: decay * np.float32(1.001)),
        with_neurons(threshold=lambda threshold: threshold * np.float32(0.999)),
    ],
)
def test_small_faults_are_not_taken_for_rounding(spoil, change):
    spoil(1, change)
    assert check(programs.build("subtract_late")).fault.layer == "hidden"


def test_a_slightly_wrong_read_out_is_a_fault(spoil):
    spoil(5, with_neurons(drive=lambda drive: drive + np.float32(1e-3)))
    fault = check(programs.build("skip_and_delay")).fault
    assert (fault.layer, fault.step) == ("out", 0)


def on_the_edge(weight, threshold):
    first = Dense(source=0, weight=f32([[weight]]))
    second = Dense(source=1, weight=f32([[2]]))
    layers = (
        layer("input", (1,)),
        layer("edge", (1,), first, dynamics=neurons(1, 0, 1, threshold)),
        layer("after", (1,), second, dynamics=neurons(1)),
    )
    return Program(layers=layers, outputs=(2,))


def test_rounding_across_a_threshold_passes_and_is_reported(spoil):
    spoil(1, with_neurons(threshold=lambda threshold: np.nextafter(threshold, np.float32(0))))
    verdict = check(on_the_edge(0.3, 0.6), np.ones((1, 12, 1)))
    assert verdict.passed
    assert (verdict.rounding_cases, verdict.identical_windows) == (1, 0)
    assert (verdict.first_rounding.layer, verdict.first_rounding.step) == ("edge", 1)


def test_a_tie_between_whole_numbers_has_one_right_answer(spoil):
    spoil(1, with_neurons(threshold=lambda threshold: np.nextafter(threshold, np.float32(0))))
    assert check(on_the_edge(1, 2), np.ones((1, 12, 1))).fault.step == 1


def test_a_fault_in_the_deployed_build_alone_is_found(monkeypatch):
    class Late(ReferenceEngine):
        def _run(self, x):
            output = super()._run(x)
            return np.roll(output, 1, axis=1) if len(self._program.outputs) == 1 else output

    monkeypatch.setattr(native, "open_engine", lambda program, options: Late(program))
    assert check(programs.build("zero")).fault.layer == "out"


def test_silence_is_pointed_out():
    verdict = check(programs.build("zero"), np.zeros((1, 5, 12)))
    assert verdict.silent_layers == ("hidden", "out")


def test_the_command_exits_with_1_and_names_the_place(spoil, cli, data_dir):
    files = data_dir / "gesture" / "gesture.nir", data_dir / "gesture" / "test.npz"
    spoil(2, with_neurons(reset="none"))
    outcome = cli("verify", *files, "--limit", 20, "--target", "reference,native")
    assert outcome.status == 1
    name = cli("inspect", files[0], "--json").json["layers"][2]["name"]
    assert f"layer {name!r}, step " in outcome.out and ", neuron " in outcome.out
    assert outcome.out.count("passed") == outcome.out.count("FAILED") == 1
