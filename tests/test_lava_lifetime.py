"""However a Lava run ends, it does end, and leaves no process, shared memory or file."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import programs
import psutil
import pytest
from support import need_target, open_engine, random_spikes

from neurodec.errors import NeurodecError
from neurodec.targets.lava import engine as lava_engine
from neurodec.targets.reference import ReferenceEngine

PROGRAM = programs.build("zero")
X = random_spikes((12,), 1, 10)
CALLER = """
import programs, support
engine = support.open_engine(programs.build("zero"), "lava")
x = support.random_spikes((12,), 1000, 100)
print("running", flush=True)
engine.run(x)
"""


def family(engine):
    worker = psutil.Process(engine._worker.process.pid)
    return [worker, *worker.children(recursive=True)]


def assert_all_end(processes):
    def living(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 60
    while (left := list(filter(living, processes))) and time.monotonic() < deadline:
        time.sleep(0.1)
    for process in left:
        process.kill()
    assert not left


def test_closing_leaves_nothing_and_windows_share_one_runtime():
    descriptors = psutil.Process().num_fds()
    with open_engine(PROGRAM, "lava") as engine:
        processes = family(engine)
        engine.run(X)
        engine.run(X)
        assert family(engine) == processes and len(processes) > 5
        if sys.platform == "linux":  # what has no name cannot outlive its processes
            mapped = {m.path for process in processes for m in process.memory_maps()}
            assert not [p for p in mapped if p.startswith("/dev/shm") and os.path.exists(p)]
    assert not any(process.is_running() for process in processes)
    assert psutil.Process().num_fds() <= descriptors


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL", "caller and worker killed"])
def test_ending_the_caller_ends_everything(ending, tmp_path):
    need_target("lava")
    settings = {"PYTHONPATH": str(Path(__file__).parent), "TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, "-c", CALLER],
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as caller:
        try:
            assert caller.stdout.readline() == b"running\n"
            (worker,) = psutil.Process(caller.pid).children()
            processes = [worker, *worker.children(recursive=True)]
            time.sleep(0.3)
            if not hasattr(signal, ending):
                worker.kill()
            caller.send_signal(getattr(signal, ending, signal.SIGKILL))
            assert caller.wait(60) != 0
        finally:
            caller.kill()
    assert_all_end(processes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("victim", "harm", "words"),
    [(2, "kill", "processes has ended"), (0, "kill", "has ended"), (0, "suspend", "silent")],
)
def test_a_dead_or_frozen_process_is_an_error_and_the_engine_goes_on(
    victim, harm, words, monkeypatch
):
    monkeypatch.setattr(lava_engine, "GRACE_S", 1)
    expected = ReferenceEngine(PROGRAM).run(X)[0]
    with open_engine(PROGRAM, "lava") as engine:
        for frame in X[0, :5]:
            engine.step(frame)
        processes = family(engine)
        getattr(processes[victim], harm)()
        if harm == "suspend":
            engine._worker.line.settimeout(1)
        with pytest.raises(NeurodecError, match=words):
            engine.step(X[0, 5])
        assert_all_end(processes)
        assert expected[5:].any()
        assert ([engine.step(frame) for frame in X[0, 5:]] == expected[5:]).all()
