"""Flags and output that `train`, `evaluate`, `baselines` and `sweep` share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from logging import LogRecord
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from neurodec.cli.output import print_table
from neurodec.notes import logger

DataFiles = Annotated[
    list[Path],
    Argument(metavar="DATA", help="Labelled windows, spike trains or recordings."),
]
Split = Annotated[
    str,
    Option(
        "--split",
        metavar="trial|shuffled|subject",
        help="What to hold out: whole trials, shuffled windows (optimistic), or each subject.",
    ),
]
Phases = Annotated[
    list[str] | None,
    Option("--phase", metavar="NAME", help="Keep these phases. Repeat it, or use commas."),
]
Muscles = Annotated[
    list[str] | None,
    Option(
        "--muscle",
        metavar="NAME",
        help="Keep the units of these muscles, or of the groups intrinsic and extrinsic.",
    ),
]
Classes = Annotated[
    list[str] | None,
    Option("--class", metavar="NAME", help="Keep these classes. Repeat it, or use commas."),
]
Trials = Annotated[
    list[str] | None,
    Option("--trial", metavar="N", help="Keep these trials, numbered as in the file."),
]
Window = Annotated[
    float | None,
    Option(
        "--window", metavar="SECONDS", help="The signal behind one decision: 0.2, or 0.4 for force."
    ),
]
Epochs = Annotated[
    int | None,
    Option("--epochs", metavar="N", min=1, help="Passes over the data. By default, by its size."),
]


@contextmanager
def each_note_once() -> Iterator[None]:
    """Every fold fits its own encoder, and would say the same of the data again."""
    seen: set[str] = set()

    def is_new(record: LogRecord) -> bool:
        new = record.getMessage() not in seen
        seen.add(record.getMessage())
        return new

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)


def summarise_scores(scores: Mapping[str, Any]) -> str:
    """One line for a result of `decoders.scores`."""
    windows = f"{scores['windows']:,} windows"
    if "accuracy" in scores:
        return f"accuracy {scores['accuracy']:.2%} on {windows} (chance {scores['chance']:.1%})"
    low, high = scores["target_range"]
    fit = f", R2 {scores['r2']:.3f}" if "r2" in scores else ""
    return f"RMS error {scores['rmse']:.4g}{fit} on {windows} (target {low:.4g} to {high:.4g})"


def print_confusion(scores: Mapping[str, Any]) -> None:
    """The confusion matrix of a result of `decoders.scores`, if it has one."""
    if "confusion" not in scores:
        return
    classes, recall = scores["classes"], scores["recall"]
    print_table(
        ["true \\ predicted", *classes, "correct"],
        [
            [name, *row, f"{recall[name]:.1%}"]
            for name, row in zip(classes, scores["confusion"], strict=True)
            if name in recall
        ],
    )
