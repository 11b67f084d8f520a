"""Writes the C function of one layer: its synapse kernels, then one loop over its elements."""

import re

import numpy as np

from neurodec.compiler.program import (
    DECAY_BITS,
    INPUT_SHIFT,
    Conv,
    Delay,
    Dense,
    Neurons,
    Synapses,
    uniform,
)
from neurodec.targets.c.layout import conv_axis, conv_rows, dense_rows
from neurodec.targets.c.storage import Storage, common_shift, literal

_LARGEST_POOL = 16  # taps that are written out one by one


def comment_text(name: str) -> str:
    """A user's name, with all that could end a comment or form a trigraph spelt as a code."""
    return re.sub(r"[^A-Za-z0-9_.+ -]", lambda found: f"[U+{ord(found[0]):04X}]", name[:80])


def indented(lines: list[str]) -> list[str]:
    return [f"    {line}" if line else "" for line in lines]


def reads_in_place(storage: Storage, index: int, synapses: Synapses) -> bool:
    """Whether the layer's own loop applies these synapses, a vector of elements at a time.

    Element-wise synapses and small pools cost no more than the loop itself, at any activity.
    """
    origin, layout = storage.layouts[synapses.source], storage.layouts[index]
    if not isinstance(synapses, Conv):
        return synapses.weight.ndim == 1 and origin == layout
    weight = synapses.weight
    return (
        origin.channels == synapses.input_shape[0] == synapses.groups == layout.channels
        and origin.stride == layout.stride
        and layout.stride % storage.padding == 0
        and synapses.source != index
        and not any(map(any, synapses.padding))
        and weight[0].size <= min(_LARGEST_POOL, 2 * synapses.stride[0] * synapses.stride[1])
        and bool((weight == weight[0]).all())
    )


def output_forms(storage: Storage, index: int) -> tuple[bool, bool]:
    """Whether anything reads a layer as (a list of events, an array of values)."""
    program = storage.program
    in_place = [
        reads_in_place(storage, reader, synapses)
        for reader, layer in enumerate(program.layers)
        for synapses in layer.synapses
        if synapses.source == index
    ]
    events = not all(in_place)
    graded = index > 0 and not program.layers[index].spiking
    return events, any(in_place) or index in program.outputs or (events and graded)


class LayerWriter:
    def __init__(self, storage: Storage, index: int) -> None:
        self.storage = storage
        self.index = index
        self.layer = storage.program.layers[index]
        self.layout = storage.layouts[index]
        self.fixed = storage.program.precision == "fixed"
        self.before: list[str] = []  # statements before the loop
        self.body: list[str] = []  # those in it, on the vector at element i
        self.after: list[str] = []
        self.at_reset: list[str] = []
        self._scratch_used = {"sums": 0, "scattered": 0}

    def function(self) -> list[str]:
        self._sum_inputs()
        events, values = output_forms(self.storage, self.index)
        dynamics = self.layer.dynamics
        if isinstance(dynamics, Delay):
            self._delay(dynamics, events)
            loop = self._loop(None)
        else:
            value = self._neurons(dynamics) if dynamics else "total"
            if values:
                self.body.append(f"nd_store({self.storage.output(self.index)} + i, {value});")
            elif not events:
                self.body.append(f"(void){value}; /* nothing reads this layer */")
            mask = "fired" if self.layer.spiking else f"nd_not_zero({value})"
            loop = self._loop(mask if events else None)
        statements = [*self.before, *loop, *self.after]
        text = "\n".join(statements)
        unused = [
            f"(void){n};" for n, use in (("p", "p->"), ("input", " input}")) if use not in text
        ]
        return [
            f'/* Layer "{comment_text(self.layer.name)}": {self.layer.size} values. */',
            f"static void layer{self.index}(neurodec_state *restrict s, "
            "const neurodec_parameters *restrict p,",
            f"{' ' * len(f'static void layer{self.index}(')}const neurodec_value *restrict input)",
            "{",
            *indented([*unused, *statements]),
            "}",
        ]

    def _loop(self, event_mask: str | None) -> list[str]:
        size = self.layout.size
        if event_mask is None:
            return [f"for (size_t i = 0; i < {size}; i += ND_LANES) {{", *indented(self.body), "}"]
        events, count = self.storage.events(self.index)
        lanes = [
            "const size_t i = block + lane;",
            *([f"if (i >= {size})", "    break;"] if size % 64 and self.storage.vectorised else []),
            *self.body,
            f"bits |= nd_mask_bits({event_mask}) << lane;",
        ]
        block = [
            "nd_bits bits = 0;",
            "ND_UNROLL",
            "for (size_t lane = 0; lane < ND_BLOCK; lane += ND_LANES) {",
            *indented(lanes),
            "}",
            f"count = nd_append({events}, count, block, bits);",
        ]
        return [
            "size_t count = 0;",
            f"for (size_t block = 0; block < {size}; block += ND_BLOCK) {{",
            *indented(block),
            "}",
            f"{count} = count;",
        ]

    def _per_element(self, name: str, values: np.ndarray, safe_in_padding: bool = True) -> str:
        """One value an element, as a constant, a table a channel, or a table an element."""
        layout, stored = self.layout, self.layout.stored(values)
        if uniform(values if safe_in_padding else stored):
            return f"nd_all({literal(values[0])})"
        if not layout.flat and layout.stride % self.storage.padding == 0:
            rows = stored.reshape(layout.positions, layout.stride)
            if (rows == rows[0]).all():
                return f"nd_load({self._table(name, rows[0])} + i % {layout.stride})"
        return f"nd_load({self._table(name, stored)} + i)"

    def _table(self, name: str, array: np.ndarray) -> str:
        return self.storage.table(f"{name}{self.index}", array)

    def _sum_inputs(self) -> None:
        terms, bias = [], self.layer.bias
        if bias is not None and bias.any():
            terms.append(self._per_element("bias", bias, safe_in_padding=False))
        terms += [self._synapses(n, synapses) for n, synapses in enumerate(self.layer.synapses)]
        first, *rest = terms or ["nd_all(0)"]
        self.body += [f"nd_vector total = {first};", *(f"total += {term};" for term in rest)]

    def _synapses(self, number: int, synapses: Synapses) -> str:
        """Write the kernel call, and return what it gives at element i."""
        storage, name, halved = self.storage, f"weight{number}_", 0
        if not reads_in_place(storage, self.index, synapses):
            halved = common_shift(synapses.weight)
            weight = synapses.weight >> 1 if halved else synapses.weight
            term = self._kernel(name, synapses, weight.astype(storage.weight_dtype, copy=False))
        elif isinstance(synapses, Conv):
            term = self._pool(f"pool{number}", synapses)
        else:
            term = f"nd_load({storage.output(synapses.source)} + i)"
            if not (synapses.weight == 1).all():
                term = f"{term} * {self._per_element(name, synapses.weight)}"
        exponent = synapses.exponent
        for shift in (halved, exponent) if exponent < 0 else (halved + exponent,):
            term = f"nd_shift({term}, {max(shift, -31)})" if shift else term
        return term

    def _pool(self, name: str, pool: Conv) -> str:
        stride, width = self.layout.stride, pool.output_shape[2]
        down, across = pool.input_shape[2] * stride, stride
        corner = (
            f"i / {width * stride} * {pool.stride[0] * down} + "
            f"i / {stride} % {width} * {pool.stride[1] * across} + i % {stride}"
        )
        self.body += [
            f"const neurodec_value *{name}_at = {self.storage.output(pool.source)} + {corner};",
            f"nd_vector {name} = nd_all(0);",
        ]
        for (row, column), weight in np.ndenumerate(pool.weight[0, 0]):
            offset = row * pool.dilation[0] * down + column * pool.dilation[1] * across
            factor = "" if weight == 1 else f" * nd_all({literal(weight)})"
            if weight or not offset:
                self.body.append(f"{name} += nd_load({name}_at + {offset}){factor};")
        return name

    def _kernel(self, name: str, synapses: Synapses, weight: np.ndarray) -> str:
        storage, layout = self.storage, self.layout
        origin, source = storage.layouts[synapses.source], self._source(synapses.source)
        if isinstance(synapses, Dense):
            sums = self._scratch("sums", layout.size)
            table = self._table(name, dense_rows(weight, origin, layout))
            self.before += [f"nd_dense({sums}, {table}, {layout.size},", f"         {source});"]
            return f"nd_load({sums} + i)"
        if isinstance(synapses, Conv):
            sums = self._convolution(name, synapses, weight, source)
        else:
            sums = self._scratch("scattered", layout.size)
            self.before += [
                f"nd_one_to_one({sums}, (nd_layout){layout.literal}, {self._table(name, weight)},",
                f"              (nd_layout){origin.literal}, {source});",
            ]
        variable = f"{name}sum"
        self.body += [
            f"const nd_vector {variable} = nd_load({sums} + i);",
            f"nd_store({sums} + i, nd_all(0));",
        ]
        return variable

    def _scratch(self, name: str, length: int) -> str:
        """Room in an array that all layers share. Each leaves `scattered` zero, as it found it."""
        start = self._scratch_used[name]
        self._scratch_used[name] = (
            -(-(start + length) // self.storage.padding) * self.storage.padding
        )
        array = self.storage.state(name, start + length)
        return f"{array} + {start}" if start else array

    def _source(self, index: int) -> str:
        events, count = self.storage.events(index)
        if self.storage.program.layers[index].spiking:
            return f"(nd_source){{{events}, {count}, 0, NULL}}"
        values = self.storage.output(index) if index else "input"
        return f"(nd_source){{{events}, {count}, 1, {values}}}"

    def _convolution(self, name: str, conv: Conv, weight: np.ndarray, source: str) -> str:
        """Write the kernel call, and return where it leaves its sums."""
        layout, origin = self.layout, self.storage.layouts[conv.source]
        channels = conv.input_shape[0]
        axes = {
            "rows": conv_axis(conv, 0, conv.output_shape[2] * layout.stride),
            "columns": conv_axis(conv, 1, layout.stride),
        }
        width = layout.stride if conv.groups == 1 else layout.channels // conv.groups
        table = self._table(name, conv_rows(conv, weight, axes["rows"], axes["columns"], width))
        spare = layout.stride * axes["rows"].targets.shape[1] * axes["columns"].targets.shape[1]
        sums = self._scratch("scattered", layout.size + spare)
        fields = [
            f".{side} = {{{axis.length}, {axis.padding}, {axis.stride}, {axis.targets.shape[1]}, "
            f"{self._table(name + side, axis.targets)}}},"
            for side, axis in axes.items()
        ]
        fields += [
            f".channels = {channels}, .group_channels = {channels // conv.groups}, "
            f".width = {width},",
            f".from = {origin.literal}, .channels_last = {int(origin.channels == channels)}, "
            f".size = {layout.size},",
        ]
        self.before += [
            f"nd_convolve({sums}, {table}, (nd_conv){{",
            *indented(fields),
            f"}}, {source});",
        ]
        self.after.append(f"memset({sums} + {layout.size}, 0, {spare} * sizeof(neurodec_value));")
        return sums

    def _state(self, name: str, initial: np.ndarray) -> str:
        array = self.storage.state(f"{name}{self.index}", self.layout.size)
        if initial.any():
            value = self._per_element(f"initial_{name}", initial, safe_in_padding=False)
            self.at_reset += [
                f"for (size_t i = 0; i < {self.layout.size}; i += ND_LANES)",
                f"    nd_store({array} + i, {value});",
            ]
        return f"{array} + i"

    def _decayed(self, name: str, value: str, decay: np.ndarray) -> str:
        if (decay == (1 << DECAY_BITS if self.fixed else 1)).all():
            return value
        return f"nd_decay({value}, {self._per_element(f'{name}_decay', decay)})"

    def _neurons(self, neurons: Neurons) -> str:
        """The reference's update, less the terms that are zero. Returns the output's expression."""
        body, rule = self.body, neurons.reset
        late = rule not in ("none", "zero", "subtract")
        remembers = late or neurons.voltage_decay.any()
        if not remembers and neurons.emits == "spikes":
            rule = "none"

        current = f"nd_shift(total, {INPUT_SHIFT})" if self.fixed else "total"
        held = neurons.current_decay.any() and self._state("current", neurons.initial_current)
        if held:
            current = (
                f"{self._decayed('current', f'nd_load({held})', neurons.current_decay)} + {current}"
            )
        body.append(
            f"const nd_vector current = {f'nd_wrap({current})' if self.fixed else current};"
        )
        if held:
            body.append(f"nd_store({held}, current);")

        if neurons.threshold is not None and (rule != "none" or neurons.emits == "spikes"):
            threshold = self._per_element("threshold", neurons.threshold, neurons.threshold[0] >= 0)
            body.append(f"const nd_vector threshold = {threshold};")
        if rule != "none":
            body.append(
                f"const nd_vector reset = {self._per_element('reset', neurons.reset_value)};"
            )

        stored = self._state("voltage", neurons.initial_voltage) if remembers else ""
        body.append(f"nd_vector voltage = {f'nd_load({stored})' if remembers else 'current'};")
        if late:
            body.append("const nd_mask over = nd_greater(voltage, threshold);")
        if rule == "zero_late":
            body.append("voltage = nd_choose(over, reset, voltage);")
        if remembers:
            body.append(
                f"voltage = {self._decayed('voltage', 'voltage', neurons.voltage_decay)} + current;"
            )
        if neurons.drive.any():
            body.append(f"voltage += {self._per_element('drive', neurons.drive, False)};")
        if rule == "zero_blank":
            body.append("voltage = nd_choose(over, reset, voltage);")
        elif rule in ("subtract_late", "subtract_split"):
            body.append("voltage -= nd_only(over, reset);")
        if self.fixed:
            body.append("voltage = nd_saturate(voltage);")

        if rule in _RESET_ON_FIRING or neurons.emits == "spikes":
            body.append("const nd_mask fired = nd_greater(voltage, threshold);")
        if rule in _RESET_ON_FIRING:
            body.append(_RESET_ON_FIRING[rule])
        if remembers:
            body.append(f"nd_store({stored}, voltage);")
        return "nd_only(fired, nd_all(1))" if neurons.emits == "spikes" else "voltage"

    def _delay(self, delay: Delay, events: bool) -> None:
        """A ring of the last inputs, from which each element reads its own distance back."""
        storage, size, length = self.storage, self.layout.size, int(delay.steps.max()) + 1
        ring = storage.state(f"ring{self.index}", length * size)
        now, output = storage.counter(f"now{self.index}"), storage.output(self.index)
        steps = self._table("delay", self.layout.stored(delay.steps.astype(np.uint32)))
        self.before.append(f"const size_t now = {now} = ({now} + 1) % {length};")
        self.body.append(f"nd_store({ring} + now * {size} + i, total);")
        self.after += [
            f"for (size_t i = 0; i < {size}; i++)",
            f"    {output}[i] = {ring}[(now + {length} - {steps}[i]) % {length} * {size} + i];",
        ]
        if events:
            listed, count = storage.events(self.index)
            self.after.append(f"(void)nd_scan({listed}, &{count}, {output}, {size});")


_RESET_ON_FIRING = {
    "zero": "voltage = nd_choose(fired, reset, voltage);",
    "subtract": "voltage -= nd_only(fired, reset);",
    "subtract_split": "voltage -= nd_only(fired, reset) - nd_only(over, reset);",
}
