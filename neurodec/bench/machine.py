"""The facts about this machine that explain a timing. They name no person and no host."""

import os
import platform
import re
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np


def describe_machine() -> dict[str, Any]:
    return {
        "name": _board_or_processor(),
        "cores": _cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "numpy": np.__version__,
    }


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _board_or_processor() -> str:
    with suppress(OSError):
        return Path("/proc/device-tree/model").read_text(errors="replace").strip("\0 \n")
    with suppress(OSError):
        text = Path("/proc/cpuinfo").read_text(errors="replace")
        if found := re.search(r"^model name\s*:\s*(.+)", text, re.MULTILINE):
            return " ".join(found[1].split())
    if platform.system() == "Darwin":
        with suppress(OSError, subprocess.SubprocessError):
            command = ["sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.check_output(command, text=True, timeout=5).strip()
    return platform.processor() or platform.machine()


def busy_remark() -> str | None:
    """A warning, if more programs have lately wanted a core than there are cores."""
    with suppress(AttributeError, OSError):
        load, cores = os.getloadavg()[0], os.cpu_count() or 1
        if load > cores + 1:
            return "The machine was busy with other work, so measured times may be too long."
    return None
