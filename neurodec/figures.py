"""A number together with how it was obtained."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["measured", "estimated", "emulated"]


@dataclass(frozen=True)
class Figure:
    """Its unit is in the name that it is filed under (`latency_s`, `energy_j`)."""

    value: float
    kind: Kind
    source: str  # the clock, sensor, model or emulator
    interval: tuple[float, float] | None = None  # 95% confidence
