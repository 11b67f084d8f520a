"""The neurons of snnTorch and Norse: how each is called, and which model it is."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from neurodec.importers.tracing.neurons import Census, Model, Step
from neurodec.importers.tracing.sandbox import is_snntorch_neuron
from neurodec.importers.tracing.tape import Tape, Unsupported, numbers, tensors_in

# For each neuron: its state, then what "zero" and "subtract" do with and without `reset_delay`.
_SNNTORCH = {
    "Leaky": (("mem",), ("zero_late", "zero"), ("subtract_late", "subtract_split")),
    "Synaptic": (("syn", "mem"), ("zero_blank", "zero"), ("subtract_late", "subtract_split")),
    "RLeaky": (("spk", "mem"), ("zero_blank", "zero"), ("subtract_late", "subtract_split")),
    # Without reset_delay, it works out the reset and then throws it away.
    "RSynaptic": (("spk", "syn", "mem"), ("zero_blank",) * 2, ("subtract_late",) * 2),
}
_NORSE_STEPS = {
    *("lif_feed_forward_step", "lif_feed_forward_adjoint_step", "lif_step", "lif_adjoint_step"),
    *("lif_box_feed_forward_step", "iaf_feed_forward_step"),
    *("li_feed_forward_step", "li_box_feed_forward_step"),
}
_NORSE_RESETS = {"reset_value": "zero", "reset_subtract": "subtract"}


def watch(path: str, module: nn.Module, census: Census) -> None:
    """Make a borrowed module tell the tape when it runs, and a neuron what it does."""
    forward, tape = module.forward, census.tape
    from_norse = any(cls.__module__.startswith("norse.") for cls in type(module).__mro__)
    if is_snntorch_neuron(module):
        forward = _snntorch(module, forward, census)
    elif from_norse and callable(step := vars(module).get("activation")):
        vars(module)["activation"] = _norse(step, census)
    elif from_norse and type(module).__name__ == "LILinearCell":
        forward = _norse_li_linear(module, forward, census)

    def announced(*args: Any, **kwargs: Any) -> Any:
        tape.layers.append((path, module))
        try:
            return forward(*args, **kwargs)
        except Exception as error:
            vars(error).setdefault("neurodec_place", tape.place)
            raise
        finally:
            tape.layers.pop()

    vars(module)["forward"] = announced


def _refused(function: Callable, tape: Tape, what: str) -> Callable:
    def run(*args: Any, **kwargs: Any) -> Any:
        refusal = Unsupported(
            f"{tape.place} {what}. neurodec supports snnTorch's {', '.join(_SNNTORCH)} and Norse's "
            "LIF, LIFBox, LI, LIBox and IAF cells: train with one of those."
        )
        with tape.pause():
            result = function(*args, **kwargs)
        for tensor in tensors_in(result):
            tape.marks[tensor] = refusal
        return result

    return run


def _snntorch(neuron: Any, forward: Callable, census: Census) -> Callable:
    tape, library = census.tape, sys.modules["snntorch"]
    kind = next((k for k in _SNNTORCH if isinstance(neuron, getattr(library, k))), None)
    if kind is None:
        return _refused(forward, tape, "is an unknown neuron")
    for option in ("inhibition", "state_quant"):
        if getattr(neuron, option):
            return _refused(forward, tape, f"has {option} switched on, which no target runs")
    if neuron.spike_grad(torch.tensor([-1, -1e-6, 0, 1e-6, 1])).tolist() != [0, 0, 0, 1, 1]:
        return _refused(forward, tape, "has a spike_grad that does not fire just above threshold")
    names, signature = _SNNTORCH[kind][0], inspect.signature(forward)

    def run(*args: Any, **kwargs: Any) -> Any:
        bound = signature.bind(*args, **kwargs)
        total = next(tensors_in(bound.arguments))
        before = {}
        with tape.pause():
            for name in names:
                given = bound.arguments.get(name)
                state = getattr(neuron, name) if given is None else given
                before[name] = state if state.shape == total.shape else torch.zeros_like(total)
                if name in signature.parameters and not neuron.init_hidden:
                    bound.arguments[name] = before[name]
        if "spk" in names:
            total = total + neuron.recurrent(before["spk"])
        with tape.pause():
            result = forward(*bound.args, **bound.kwargs)
            spikes, factor = next(tensors_in(result)), neuron.graded_spikes_factor
            fired = spikes if bool((factor == 1).all()) else (spikes != 0).to(spikes.dtype)
            census.record(
                Step(
                    total,
                    before["mem"],
                    fired,
                    neuron.mem,
                    neuron.syn if "syn" in names else None,
                    lambda: _snntorch_model(neuron, kind, before),
                )
            )
        if fired is not spikes:
            tape.marks[spikes] = tape.marks[fired * factor]
        return result

    return run


def _snntorch_model(neuron: Any, kind: str, before: dict[str, torch.Tensor]) -> Model:
    _, zero, subtract = _SNNTORCH[kind]
    rules = {"_base_zero": zero, "_base_sub": subtract}
    # The neuron fixes its state function when it is made, whatever reset_mechanism says later.
    late, at_once = rules.get(getattr(neuron.state_function, "__name__", ""), ("none", "none"))
    return Model(
        leak=1 - numbers(neuron.beta).clip(0, 1),
        current_leak=1 - numbers(neuron.alpha).clip(0, 1) if "syn" in before else None,
        threshold=neuron.threshold,
        reset=late if neuron.reset_delay else at_once,
        initial_voltage=before["mem"],
        initial_current=before.get("syn", 0.0),
    )


def _norse(function: Callable, census: Census) -> Callable:
    tape = census.tape
    if getattr(function, "__name__", None) not in _NORSE_STEPS:
        return _refused(function, tape, "is an unknown neuron")

    def run(x: torch.Tensor, state: Any, *rest: Any) -> Any:
        *weights, parameters, dt = rest
        total = x
        if weights:
            total = functional.linear(x, weights[0]) + functional.linear(state.z, weights[1])
        with tape.pause():
            result = function(x, state, *rest)
            _record_norse(census, total, state, result, parameters, dt)
        return result

    return run


def _norse_li_linear(cell: Any, forward: Callable, census: Census) -> Callable:
    def run(input_tensor: torch.Tensor, state: Any = None) -> Any:
        total = functional.linear(input_tensor, cell.input_weights)
        with census.tape.pause():
            result = forward(input_tensor, state)
            state = state or type(result[1])(v=cell.p.v_leak, i=torch.zeros(()))
            _record_norse(census, total, state, result, cell.p, cell.dt)
        return result

    return run


def _record_norse(
    census: Census, total: torch.Tensor, state: Any, result: Any, parameters: Any, dt: float
) -> None:
    output, after = result
    spikes = output if hasattr(parameters, "v_th") else None

    def model() -> Model:
        return _norse_model(parameters, state, dt, census.tape.place)

    census.record(Step(total, state.v, spikes, after.v, getattr(after, "i", None), model))
    if hasattr(after, "z"):
        census.tape.marks[after.z] = census.tape.marks[output]


def _norse_model(parameters: Any, state: Any, dt: float, place: str) -> Model:
    values: dict[str, Any] = {"leak": 0.0, "initial_voltage": state.v}
    if hasattr(parameters, "tau_mem_inv"):
        leak = numbers(dt * parameters.tau_mem_inv)
        values |= {"leak": leak, "gain": leak, "v_leak": parameters.v_leak, "dt": float(dt)}
    if hasattr(state, "i"):
        leak = values["current_leak"] = numbers(dt * parameters.tau_syn_inv)
        # Norse keeps the current after its decay, and we keep it before.
        values["initial_current"] = numbers(state.i) / np.where(leak == 1, 1, 1 - leak)
    for leak in (values["leak"], values.get("current_leak", 0.0)):
        if np.min(leak) < 0 or np.max(leak) > 2:
            raise Unsupported(
                f"{place} has dt / tau outside 0 to 2, so its state grows without bound. "
                "Check its dt and its inverse time constants."
            )
    if hasattr(parameters, "v_th"):
        method = getattr(getattr(parameters, "reset_method", None), "__name__", "reset_value")
        if method not in _NORSE_RESETS:
            raise Unsupported(
                f"{place} has the reset method {method!r}. Use reset_value or reset_subtract."
            )
        values |= {"threshold": parameters.v_th, "v_reset": parameters.v_reset}
        values["reset"] = _NORSE_RESETS[method]
    return Model(**values)
