from neurodec.cli import decoder_options as shared
from neurodec.cli import options
from neurodec.cli.inputs import open_model, prepare_targets
from neurodec.cli.output import print_json
from neurodec.notes import note


def command(
    model: options.Model,
    data: options.DataFile,
    target: options.Target = "native",
    precision: options.Precision = None,
    calibration: options.Calibration = None,
    phases: shared.Phases = None,
    classes: shared.Classes = None,
    trials: shared.Trials = None,
    limit: options.Limit = None,
    threads: options.Threads = 1,
    dt: options.Dt = None,
    reset: options.Reset = None,
    weights: options.Weights = None,
    input_shape: options.InputShape = None,
    fs: options.Fs = None,
    time_unit: options.TimeUnit = None,
    events: options.Events = None,
    json: options.Json = False,
) -> None:
    """Score a model on labelled data, with a confusion matrix.

    A recording or spike trains go through the front end that the model carries. Classes are
    matched by name.

    \b
    Example:
      neurodec evaluate decoder.nir tomorrow.npz --precision fixed
    """
    from neurodec.decoders.evaluation import labelled_windows, score, was_learnt_from
    from neurodec.decoders.selection import Selection
    from neurodec.signals.readers import read_data
    from neurodec.targets import Options, find_target

    module = find_target(target)
    network = open_model(model, dt, reset, weights, input_shape)
    source = read_data(data, fs=fs, time_unit=time_unit, events=events)
    selection = Selection(phases or (), (), classes or (), trials or ())
    windows = labelled_windows(network, source, selection, limit)
    program = prepare_targets(network, [target], precision, calibration)[target].program
    with module.open_engine(program, Options(target, threads, step_s=network.step_s)) as engine:
        scores = score(engine, windows)
    scores |= {
        "target": target,
        "precision": program.precision,
        "trained_on_this_data": was_learnt_from(network, source, windows),
    }
    if scores["trained_on_this_data"]:
        note(
            "The model was trained on this data, so the score is optimistic. For an honest one, "
            "use another recording, or the held-out score that train printed."
        )
    if json:
        print_json(scores)
        return
    simulated = ", simulated data" if windows.simulated else ""
    print(f"{target}, {program.precision}{simulated}: {shared.summarise_scores(scores)}")
    shared.print_confusion(scores)
