"""The power sensors, each as a stream of samples. `meters.py` records and integrates them."""

import os
import re
import select
import shutil
import subprocess
from abc import ABC, abstractmethod
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter, sleep
from typing import Any, Dict, Generator, List, Optional, Tuple

Sample = Tuple[float, float]  # perf_counter(), and watts or, from a counter, joules so far
Samples = Generator[Optional[Sample], None, None]  # None: nothing new yet

_INPUT_RAILS = ("VIN", "POM_5V_IN", "VDD_IN")
_NOT_SUMMED = ("NC", "VDDQ_VDD2_1V8AO")  # not connected; part of VIN_SYS_5V0
_RAIL = re.compile(r"(?<!\S)([A-Z][A-Z0-9_]*) (\d+)(?:mW)?(?:/\d+(?:mW)?){1,2}(?!\S)")


class SensorError(Exception):
    """Why there is no energy figure, and the remedy."""


class Meter(ABC):
    name = ""
    scope = "the whole module"
    counts_energy = False
    interval_s = 0.1

    @abstractmethod
    def present(self) -> bool:
        """Whether this machine has the sensor at all, readable or not."""

    @abstractmethod
    def samples(self) -> Samples:
        """Endless, at the sensor's own pace. Closing the generator frees the sensor."""


def total_rails(names: List[str]) -> List[str]:
    """The rails that add up to the module's power. An input rail already includes the others."""
    inputs = [name for name in _INPUT_RAILS if name in names]
    return inputs[:1] or [name for name in names if name not in _NOT_SUMMED]


def _total_watts(milliwatts: Dict[str, float]) -> float:
    return sum(milliwatts[name] for name in total_rails(list(milliwatts))) / 1000


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="ascii", errors="replace").strip()
    except PermissionError as error:
        raise SensorError(
            f"Reading {path} is not permitted. Run with sudo, or make that file readable."
        ) from error
    except OSError as error:
        raise SensorError(
            f"The sensor vanished: {path}: {error.strerror}. Check its driver, and run again."
        ) from error


def _number(path: Path) -> int:
    text = _text(path)
    try:
        return int(text.split()[0])
    except (ValueError, IndexError) as error:
        raise SensorError(
            f"{path} holds {text[:20]!r} in place of a number. Check the sensor's driver."
        ) from error


class Ina3221(Meter):
    """The module's own monitor, in the sysfs layout of JetPack 4 or of JetPack 5 and later."""

    name = "INA3221"
    interval_s = 0.05

    def __init__(self, drivers: str = "/sys/bus/i2c/drivers") -> None:
        self._drivers = Path(drivers)

    def present(self) -> bool:
        return any(self._drivers.glob("ina3221*/*-*"))

    def _rails(self) -> Dict[str, Tuple[Path, ...]]:
        """By name, the file of milliwatts, or those of millivolts and milliamperes."""
        rails: Dict[str, Tuple[Path, ...]] = {}
        for label in sorted(self._drivers.glob("ina3221x/*/iio:device*/rail_name_[0-2]")):
            rails[_text(label)] = (label.with_name(f"in_power{label.name[-1]}_input"),)
        for label in sorted(self._drivers.glob("ina3221/*/hwmon/hwmon*/in[1-3]_label")):
            files = (f"{quantity}{label.name[2]}_input" for quantity in ("in", "curr"))
            rails[_text(label)] = tuple(map(label.with_name, files))
        return {name: rails[name] for name in total_rails(list(rails))}

    def samples(self) -> Samples:
        rails = self._rails()
        if not rails:
            raise SensorError(f"No rail may be read under {self._drivers}. Run with sudo.")
        self.scope = " + ".join(rails)
        while True:
            watts = 0.0
            for files in rails.values():
                first, *second = (_number(file) / 1000 for file in files)
                watts += first * second[0] if second else first
            yield perf_counter(), watts
            sleep(self.interval_s)


def jtop_watts(power: Any) -> float:
    """The total in `jtop.power`. Its `avg` is no mean, so it is never used."""
    if isinstance(power, tuple) and power[1]:  # up to jetson-stats 4.1
        total, rails = power
        return rails.get("VDD_IN", total)["cur"] / 1000  # its total counts VDD_IN's parts twice
    if isinstance(power, dict) and "name" in power.get("tot", {}):
        return power["tot"]["power"] / 1000
    if isinstance(power, dict) and power.get("rail"):
        return _total_watts({name: rail["power"] for name, rail in power["rail"].items()})
    raise SensorError("jetson-stats finds no power sensor. The Nano 2GB has none.")


class Jtop(Meter):
    name = "jtop"

    def present(self) -> bool:
        return find_spec("jtop") is not None

    def samples(self) -> Samples:
        from jtop import JtopException, jtop

        try:
            # At a shorter interval, a service that is briefly late would count as lost.
            with jtop(interval=0.25) as board:
                self.interval_s = max(0.25, board.interval)  # an earlier client sets the rate
                while board.ok():
                    yield perf_counter(), jtop_watts(board.power)
        except JtopException as error:
            raise SensorError("jetson-stats says: " + " ".join(str(error).split())) from error
        raise SensorError("jtop.service stalled. Run: sudo systemctl restart jtop.service")


def tegrastats_watts(line: str) -> Optional[float]:
    """The total in one line, or None if it names no rail."""
    rails = {name: float(milliwatts) for name, milliwatts in _RAIL.findall(line)}
    return _total_watts(rails) if rails else None


class Tegrastats(Meter):
    name = "tegrastats"

    def present(self) -> bool:
        return shutil.which("tegrastats") is not None

    def samples(self) -> Samples:
        command = ["tegrastats", "--interval", str(round(1000 * self.interval_s))]
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            try:
                assert process.stdout
                yield from self._follow(process.stdout.fileno())
            finally:
                process.kill()

    def _follow(self, pipe: int) -> Samples:
        partial, lines_without_power = b"", 0
        while True:
            if not select.select([pipe], [], [], self.interval_s)[0]:
                yield None
                continue
            chunk = os.read(pipe, 1 << 16)
            if not chunk:
                raise SensorError("tegrastats ended early. Run it by hand to see why.")
            *lines, partial = (partial + chunk).split(b"\n")
            for line in lines[-1:]:  # the times of any lines before the newest are unknown
                watts = tegrastats_watts(line.decode("ascii", "replace"))
                lines_without_power = 0 if watts is not None else lines_without_power + 1
                if lines_without_power > 3:
                    raise SensorError(
                        "tegrastats prints no power rails. Run with sudo; the Nano 2GB has none."
                    )
                yield None if watts is None else (perf_counter(), watts)


class Rapl(Meter):
    """The energy counters of x86 processor packages. Their subzones and `psys` overlap them."""

    name = "RAPL"
    scope = "the processor package"
    counts_energy = True
    interval_s = 0.05

    def __init__(self, powercap: str = "/sys/class/powercap") -> None:
        self._powercap = Path(powercap)

    def _zones(self) -> List[Path]:
        return sorted(z for z in self._powercap.glob("intel-rapl:*") if z.name.count(":") == 1)

    def present(self) -> bool:
        return bool(self._zones())

    def samples(self) -> Samples:
        zones = [zone for zone in self._zones() if _text(zone / "name").startswith("package")]
        ranges = [_number(zone / "max_energy_range_uj") for zone in zones]
        before, microjoules = [_number(zone / "energy_uj") for zone in zones], 0
        while True:
            sleep(self.interval_s)
            time, now = perf_counter(), [_number(zone / "energy_uj") for zone in zones]
            for old, new, span in zip(before, now, ranges):
                microjoules += new - old + (span if new < old else 0)
            yield None if now == before else (time, microjoules / 1e6)
            before = now
