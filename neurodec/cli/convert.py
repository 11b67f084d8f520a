"""`neurodec convert`: a lab's file to our .npz, or spike trains to CSV or openhdemg."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from neurodec.cli import options
from neurodec.cli.data_summary import report_written
from neurodec.errors import NeurodecError
from neurodec.notes import note

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def command(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE",
            help="OTBioLab+, DEMUSE, MUedit, openhdemg, Delsys, EDF, BDF, NumPy, CSV or TSV.",
        ),
    ],
    output: options.OutputFile,
    spike_trains: Annotated[
        bool,
        Option("--spike-trains", help="Keep a recording's motor units, and leave out its signal."),
    ] = False,
    fs: options.Fs = None,
    time_unit: options.TimeUnit = None,
    events: options.Events = None,
    as_json: options.Json = False,
) -> None:
    """Convert a recording or spike trains. The output's name chooses its format.

    .npz keeps everything. Spike trains also go to .csv, .tsv, and .json for openhdemg.

    \b
    Examples:
      neurodec convert session.otb+ --events gestures.csv -o session.npz
      neurodec convert units.npz -o units.csv
    """
    from neurodec.signals import exports
    from neurodec.signals.data import Recording, SpikeTrains
    from neurodec.signals.readers import read_data
    from neurodec.signals.writers import write_data

    suffix = output.suffix.lower()
    if suffix not in (".npz", ".json", *_DELIMITERS):
        raise NeurodecError(f"{output} must end in .npz, .csv, .tsv, or .json for openhdemg.")
    for source in (file, events):
        if source and source.exists() and output.exists() and output.samefile(source):
            raise NeurodecError(f"{output} is an input of this command. Give another name to -o.")
    data = read_data(file, fs=fs, time_unit=time_unit, events=events)
    if suffix == ".npz" and not spike_trains:
        write_data(output, data)
        report_written(output, data, as_json)
        return

    trains = data.spike_trains if isinstance(data, Recording) else data
    if not isinstance(trains, SpikeTrains):
        raise NeurodecError(
            f"{file} holds no spike trains. Find them with neurodec decompose, or convert the "
            "whole file to .npz."
        )
    written = data if isinstance(data, Recording) and not spike_trains else trains
    if suffix == ".npz":
        write_data(output, trains)
    elif suffix == ".json":
        exports.write_openhdemg(output, written)
    else:
        exports.write_table(output, trains, _DELIMITERS[suffix])
        written = replace(trains, annotations=replace(trains.annotations, force=None), quality={})
        if trains.annotations.force is not None or trains.quality:
            note("A table of discharges has no force or quality figures. A .npz keeps them.")
    report_written(output, written, as_json)
