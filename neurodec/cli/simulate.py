"""`neurodec simulate`: spike trains or a recording, with the ground truth."""

from typing import Annotated

from typer import Option

from neurodec.cli import options
from neurodec.cli.data_summary import report_written
from neurodec.errors import NeurodecError

SIGNALS = ("spikes", "surface", "intramuscular", "nerve")


def _count(flag: str, text: str) -> object:
    return Option(flag, metavar="N", help=text)


def command(
    output: options.OutputFile,
    signal: Annotated[
        str,
        Option(
            "--signal",
            metavar="KIND",
            help="spikes (motor units), surface or intramuscular (HD-EMG), or nerve.",
        ),
    ] = "spikes",
    protocol: Annotated[
        str | None,
        Option(
            "--protocol",
            metavar="NAME",
            help="gestures (the default for spikes), force (for HD-EMG), fingers or digits.",
        ),
    ] = None,
    subject: Annotated[int, _count("--subject", "The simulated person, from 1.")] = 1,
    grids: Annotated[int | None, _count("--grids", "The number of grids or arrays.")] = None,
    units: Annotated[
        int | None, _count("--unit-count", "The number of motor units in all.")
    ] = None,
    classes: Annotated[int | None, _count("--class-count", "Only the first N tasks.")] = None,
    repetitions: Annotated[int | None, _count("--repetitions", "The trials of each task.")] = None,
    hold: Annotated[
        float | None, Option("--hold", metavar="SECONDS", help="The length of each plateau.")
    ] = None,
    effort: Annotated[
        float | None, Option("--effort", metavar="PERCENT", help="Of maximal contraction.")
    ] = None,
    snr: Annotated[
        float | None,
        Option("--snr", metavar="DB", help="Signal to noise: 20 for HD-EMG, 0 for a nerve."),
    ] = None,
    day: Annotated[int | None, _count("--day", "For a nerve, days since the implant (16).")] = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Simulate motor-unit spike trains, HD-EMG or a nerve recording, with the ground truth.

    \b
    Examples:
      neurodec simulate -o gestures.npz
      neurodec simulate --signal surface --snr 20 -o emg.npz
    """
    from neurodec.signals.simulate import DEFAULT_SNR_DB, SPIKE_TRAIN_FS, Design, run_session
    from neurodec.signals.writers import write_data

    if signal not in SIGNALS:
        raise NeurodecError(f"There is no signal {signal!r}. Choose from: {', '.join(SIGNALS)}.")
    for flag, misplaced in {
        "--snr": snr is not None and signal == "spikes",
        "--day": day is not None and signal != "nerve",
        "--protocol": protocol is not None and signal == "nerve",
    }.items():
        if misplaced:
            raise NeurodecError(f"{flag} does not apply to --signal {signal}. Change either.")
    if output.suffix.lower() != ".npz":
        raise NeurodecError(
            f"{output} must end in .npz. For other formats, run neurodec convert on that file."
        )
    design = Design(
        protocol=protocol or ("gestures" if signal == "spikes" else "force"),
        subject=subject,
        seed=seed,
        grids=grids,
        units=units,
        classes=classes,
        repetitions=repetitions,
        hold_s=hold,
        effort=effort,
    )
    if signal == "spikes":
        trains = run_session(design).spike_trains(SPIKE_TRAIN_FS)
        write_data(output, trains)
        report_written(output, trains, as_json)
        return

    from neurodec.signals.simulate import emg, nerve

    if signal == "nerve":
        day = nerve.FIRST_DAY if day is None else day
        snr = nerve.DEFAULT_SNR_DB if snr is None else snr
        simulation = nerve.nerve_simulation(design, day, snr)
    else:
        snr = DEFAULT_SNR_DB if snr is None else snr
        simulation = emg.emg_simulation(run_session(design), signal, snr)
    simulation.write(output)
    report_written(output, simulation.outline, as_json)
