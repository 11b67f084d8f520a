"""What the simulated subject is asked to do, and which muscles do it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Muscle:
    name: str
    grid: int  # muscles under one grid lie side by side, in the order in which they are listed
    units: tuple[int, ...]  # for each subject; further subjects start the list again


@dataclass(frozen=True, eq=False)
class Protocol:
    muscles: tuple[Muscle, ...]
    classes: tuple[str, ...]
    activation: np.ndarray  # (classes, muscles), as a share of `effort`
    effort: float  # % of maximal voluntary contraction
    rest_s: float
    ramp_s: float
    hold_s: float
    repetitions: int
    labelled: tuple[str, ...]  # the phases that carry a label
    spacing_mm: tuple[float, ...]  # between the electrodes of each surface grid
    overlap: float = 0.0  # the share of a unit's drive that is the same in every task
    task_specific: float = 0.0  # the share of units that serve one task only


# The units of each muscle for five subjects are Table I of Tanzarella et al. (2023).
_HAND = (
    Muscle("FDI", 4, (10, 17, 20, 11, 19)),
    Muscle("IIDI", 3, (5, 6, 9, 3, 8)),
    Muscle("IIIDI", 3, (7, 7, 7, 5, 7)),
    Muscle("IVDI", 3, (7, 3, 4, 6, 6)),
    Muscle("ADM", 5, (7, 12, 9, 14, 8)),
    Muscle("FPB", 2, (0, 2, 0, 0, 3)),
    Muscle("APB", 2, (0, 4, 11, 6, 3)),
    Muscle("OPP", 2, (3, 9, 6, 7, 14)),
    Muscle("ECU", 1, (9, 6, 4, 4, 7)),
    Muscle("EDC", 1, (8, 6, 9, 5, 9)),
    Muscle("ECR", 1, (6, 4, 5, 0, 4)),
    Muscle("FCU", 0, (6, 8, 8, 6, 6)),
    Muscle("FDS", 0, (10, 11, 11, 11, 12)),
    Muscle("FCR", 0, (3, 0, 0, 0, 4)),
)

# In tenths of full effort, by each muscle's anatomical action. The paper gives no such table.
_GESTURES = {
    #                    FDI II III IV ADM FPB APB OPP ECU EDC ECR FCU FDS FCR
    "thumb":             (4,  1,  1, 1,  1, 10,  4,  6,  3,  1,  2,  2,  2,  2),
    "index":             (10, 4,  1, 1,  1,  1,  1,  1,  2,  4,  4,  1,  7,  3),
    "middle":            (3,  9,  8, 2,  1,  1,  1,  1,  2,  4,  4,  2,  9,  3),
    "ring":              (1,  2,  5, 9,  3,  1,  1,  1,  4,  4,  3,  3,  9,  2),
    "little":            (1,  1,  2, 5, 10,  1,  1,  1,  5,  4,  2,  6,  6,  1),
    "thumb_abduction":   (2,  1,  1, 1,  3,  3, 10,  5,  5,  2,  1,  4,  1,  1),
    "thumb_opposition":  (3,  1,  1, 1,  4,  7,  7, 10,  3,  1,  1,  4,  2,  2),
    "two_finger_grip":   (9,  3,  1, 1,  1,  7,  5,  7,  3,  3,  5,  2,  6,  3),
    "three_finger_grip": (8,  7,  6, 2,  2,  7,  5,  8,  4,  3,  5,  2,  8,  3),
    "five_finger_grip":  (7,  6,  6, 7,  7,  7,  6,  8,  5,  4,  6,  5, 10,  4),
}  # fmt: skip

# The simulator's one fitted number: it brings a spike-count SVM near the 83% of Tanzarella et al.
_OVERLAP = 0.55


def _gestures() -> Protocol:
    return Protocol(
        muscles=_HAND,
        classes=tuple(_GESTURES),
        activation=np.array(list(_GESTURES.values())) / 10,
        overlap=_OVERLAP,
        effort=55,
        rest_s=0.4,
        ramp_s=2,
        hold_s=2,
        repetitions=4,
        labelled=("rising", "plateau"),
        spacing_mm=(8, 8, 4, 4, 4, 4),
    )


_FINGERS = ("index", "middle", "ring", "little")


def _enslaved(fingers: tuple[int, ...], count: int) -> np.ndarray:
    """A finger takes its neighbour along with 30% of its own effort."""
    return np.max([0.3 ** np.abs(np.arange(count) - finger) for finger in fingers], axis=0)


def _fingers() -> Protocol:
    """Stachaczyk et al. (2020): presses of four fingers, over flexor digitorum superficialis."""
    return Protocol(
        muscles=tuple(Muscle(f"FDS_{finger}", 0, (10,)) for finger in _FINGERS),
        classes=_FINGERS,
        activation=np.array([_enslaved((finger,), 4) for finger in range(4)]),
        effort=25,
        rest_s=1,
        ramp_s=2,
        hold_s=5,
        repetitions=3,
        labelled=("rest", "rising", "plateau", "falling"),
        spacing_mm=(8,),
    )


def _digits() -> Protocol:
    """Grison et al. (2024): the 12 tasks of the muscles that their arrays reached."""
    fingers = _FINGERS[:3]
    tasks = {}
    for direction, (flexor, extensor) in {"flexion": (1, 0.15), "extension": (0.15, 1)}.items():
        for moved in ((0,), (1,), (2,), (0, 1), (1, 2), (0, 1, 2)):
            name = "_".join([*(fingers[finger] for finger in moved), direction])
            tasks[name] = np.outer((flexor, extensor), _enslaved(moved, 3)).reshape(-1)
    return Protocol(
        muscles=tuple(
            Muscle(f"{muscle}_{finger}", grid, (32,))
            for grid, muscle in enumerate(("FDS", "EDC"))
            for finger in fingers
        ),
        classes=tuple(tasks),
        activation=np.array(list(tasks.values())),
        effort=15,
        rest_s=0.2,
        ramp_s=0.4,
        hold_s=5,
        repetitions=2,
        labelled=("plateau",),
        spacing_mm=(4, 4),
        task_specific=0.89,  # so that, as they report, about 55% of a task's units are its own
    )


def force(grids: int = 1) -> Protocol:
    """A trapezoid of force, with one muscle under each grid."""
    return Protocol(
        muscles=tuple(Muscle(f"muscle{grid + 1}", grid, (50,)) for grid in range(grids)),
        classes=("contraction",),
        activation=np.ones((1, grids)),
        effort=30,
        rest_s=1,
        ramp_s=4,
        hold_s=21,
        repetitions=1,
        labelled=(),
        spacing_mm=(8,) * grids,
    )


PROTOCOLS = {"gestures": _gestures(), "fingers": _fingers(), "digits": _digits(), "force": force()}
