"""A chip's limits and costs, from its profile in hardware/profiles/."""

import sys
from dataclasses import dataclass
from typing import Any

from neurodec.files import bundled, check_version

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

PROFILE_VERSION = 1


@dataclass(frozen=True)
class Chip:
    title: str
    microcode: bool  # programmable neurons, and spikes that carry a value
    limits: dict[str, int]  # one that is not known is absent
    costs: dict[str, Any]  # empty where none are published
    provenance: dict[str, dict[str, Any]]  # each limit with its source and status


def load_chip(target: str) -> Chip:
    path = bundled(f"hardware/profiles/{target}.toml")
    profile = tomllib.loads(path.read_text(encoding="utf-8"))
    check_version(profile.get("version"), PROFILE_VERSION, path)
    limits, costs = (
        {name: entry["value"] for name, entry in profile.get(table, {}).items()}
        for table in ("limits", "costs")
    )
    provenance = {
        name: entry | {"source": profile["sources"][entry["source"]]}
        for name, entry in profile["limits"].items()
    }
    return Chip(profile["title"], profile["microcode"], limits, costs, provenance)
