"""Finds Lava, and installs it in a folder of its own.

Lava's wheel asks for Python 3.10 and NumPy 1, and runs on later ones. So it stays out of the
user's environment, and only the worker process has its folder on the path.
"""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from neurodec.errors import NeurodecError
from neurodec.files import cache_directory

LAVA_VERSION = "0.10.0"
FOLDER = Path(__file__).with_name("folder")  # the files that every compiled network carries

_INSTALL_DEADLINE_S = 900
# pip 23 holds a wheel against the running Python, whatever --python-version says.
_PIP_INSTALL = ("install", "--ignore-requires-python")
_IMPORT_CHECK = (
    "import sys; sys.path[:0] = sys.argv[1:]; import lava_fixes, host, lava.proc.lif.models"
)


def lava_directory() -> Path:
    return cache_directory() / f"lava-{LAVA_VERSION}"


def installed() -> bool:
    """Whether the folder, which only ever appears whole, is there and still has its packages."""
    marks = ("lava/magma/runtime/runtime.py", "asteval/__init__.py", "networkx/__init__.py")
    return all((lava_directory() / mark).is_file() for mark in marks)


def platform_fault() -> str | None:
    if hasattr(os, "fork"):
        return None
    return "Target lava needs Linux or macOS. On Windows, run neurodec under WSL."


def install() -> bool:
    """Install Lava unless it is there, and say whether this call did."""
    from filelock import FileLock

    if fault := platform_fault():
        raise NeurodecError(fault)
    if installed():
        return False
    final = lava_directory()
    partial = final.with_name(f"{final.name}.partial")
    final.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(final.with_name(f"{final.name}.lock")):
        if installed():
            return False
        try:
            shutil.rmtree(partial, ignore_errors=True)
            # The packages are pure Python, so those for 3.10 serve every later version.
            flags = ["--no-deps", "--python-version", "3.10", "--only-binary", ":all:"]
            _call(
                [*_installer(), *flags, "--target", partial, "-r", FOLDER / "requirements.txt"],
                "Lava could not be installed ({}). Check the connection to your package index, "
                "and run `neurodec setup lava` again.",
            )
            shutil.rmtree(partial / "tests", ignore_errors=True)  # Lava's own, at the top level
            _call(
                [sys.executable, "-B", "-c", _IMPORT_CHECK, FOLDER, partial],
                "Lava does not import with this Python ({}). Use Python 3.10 to 3.13.",
            )
            shutil.rmtree(final, ignore_errors=True)
            partial.rename(final)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    return True


def _installer() -> list[str]:
    """An install command: this Python's pip, the wheel of it that ensurepip holds, uv, any pip."""
    if find_spec("pip"):
        return [sys.executable, "-m", "pip", *_PIP_INSTALL]
    if (ensurepip := find_spec("ensurepip")) and ensurepip.origin:
        for wheel in Path(ensurepip.origin).with_name("_bundled").glob("pip-*.whl"):
            return [sys.executable, str(wheel / "pip"), *_PIP_INSTALL]
    if uv := shutil.which("uv"):
        return [uv, "pip", "install", "--python", sys.executable]
    if pip := shutil.which("pip3") or shutil.which("pip"):
        return [pip, *_PIP_INSTALL]
    raise NeurodecError("Installing Lava needs pip or uv, and neither is here. Install one.")


def _call(command: list[str | Path], failure: str) -> None:
    # The settings that follow would make pip refuse a target folder, or add to its last words.
    settings = {
        "PIP_USER": "0",
        "PIP_REQUIRE_VIRTUALENV": "0",
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    }
    try:
        done = subprocess.run(
            command,
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            timeout=_INSTALL_DEADLINE_S,
        )
    except subprocess.TimeoutExpired:
        raise NeurodecError(failure.format(f"no end after {_INSTALL_DEADLINE_S} s")) from None
    if done.returncode:
        lines = done.stdout.strip().splitlines() or [f"exit status {done.returncode}"]
        raise NeurodecError(failure.format(lines[-1].strip()))
