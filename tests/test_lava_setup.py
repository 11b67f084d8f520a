"""`neurodec setup lava`, without a package index: a copy of the installed Lava stands in for it."""

import sys
from concurrent.futures import ThreadPoolExecutor

import programs
import pytest
from support import need_target, open_engine, random_spikes

from neurodec.errors import NeurodecError
from neurodec.targets import Options, lava
from neurodec.targets.lava import install

COPY = """
import shutil, sys
print(file=open(sys.argv[2], "a"))
shutil.copytree(sys.argv[1], sys.argv[sys.argv.index("--target") + 1])
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NEURODEC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_two_at_once_install_once_and_a_damaged_folder_is_replaced(tmp_path, monkeypatch, cli):
    need_target("lava")
    calls = tmp_path / "calls"
    command = [sys.executable, "-c", COPY, install.lava_directory(), calls]
    monkeypatch.setattr(install, "_installer", lambda: command)
    monkeypatch.setenv("NEURODEC_CACHE", str(tmp_path / "cache"))
    (install.lava_directory() / "lava").mkdir(parents=True)
    with ThreadPoolExecutor() as pool:
        assert sorted(pool.map(lambda _: install.install(), range(2))) == [False, True]
    assert cli("setup", "lava", "--json").json["changed"] is False
    assert calls.read_text() == "\n"
    with open_engine(programs.build("zero"), "lava") as engine:
        assert engine.run(random_spikes((12,), 1, 10)).any()


@pytest.mark.parametrize("hidden", [None, "pip"])
def test_a_failed_install_says_why_and_leaves_nothing(hidden, cache, monkeypatch, cli):
    find_spec = install.find_spec
    monkeypatch.setattr(install, "find_spec", lambda n: None if n == hidden else find_spec(n))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(cache))
    cli("setup", "lava").refused("could not be installed", "lava-nc")
    assert not [path for path in cache.iterdir() if path.is_dir()]


def test_without_lava_compiling_works_and_running_names_the_remedy(cache, tmp_path):
    program = programs.build("zero")
    assert lava.emit(program, tmp_path, Options("lava"))["lava"]["stock_only"]
    with pytest.raises(NeurodecError, match="neurodec setup lava"):
        lava.open_engine(program, Options("lava"))


def test_an_unknown_component_is_refused(cli):
    cli("setup", "java").refused("'java'", "neurodec setup lava")
