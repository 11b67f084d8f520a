"""Affine functions of the layers' outputs, and how a further linear map folds into them.

Synapses serve as the linear maps. Products are taken in float64 and rounded once, at the end.
"""

from dataclasses import dataclass, replace

import numpy as np

from neurodec.compiler.program import Conv, Dense, OneToOne, Synapses

_SMALL_MATRIX = 1 << 16  # a product of two matrices up to this size is always worth having
_MOST_COPIES = 4  # of a weight, when it is applied to each term of a sum


@dataclass(frozen=True, eq=False)
class Affine:
    terms: tuple[Synapses, ...]
    bias: np.ndarray | None = None

    @property
    def plain_source(self) -> int | None:
        """The layer whose present output this is, if it is no more than that."""
        if len(self.terms) != 1 or self.bias is not None:
            return None
        (term,) = self.terms
        return term.source if is_identity(term) and not term.recurrent else None


def read(source: int, size: int, recurrent: bool = False) -> Affine:
    ones = np.broadcast_to(1.0, size)
    return Affine((OneToOne(source=source, weight=ones, recurrent=recurrent),))


def read_slice(source: int, total: int, start: int, size: int) -> Affine:
    """`size` consecutive values of a layer that has `total`."""
    if size == total:
        return read(source, size)
    if size * total <= 16 * _SMALL_MATRIX:
        return Affine((Dense(source=source, weight=np.eye(size, total, start)),))
    after = total - start - size
    reach = max(start, after)
    middle_tap = Conv(
        source=source,
        weight=np.array([[[[0.0, 1.0, 0.0]]]]),
        input_shape=(1, 1, total),
        padding=((0, 0), (reach - start, reach - after)),
        dilation=(1, reach),
    )
    return Affine((middle_tap,))


def is_identity(synapses: Synapses) -> bool:
    return isinstance(synapses, OneToOne) and bool((synapses.weight == 1).all())


def add(parts: list[Affine], bias: np.ndarray | None = None) -> Affine:
    """The sum, in which terms that read the same layer in the same way become one."""
    terms: dict[tuple[object, ...], Synapses] = {}
    for term in (term for part in parts for term in part.terms):
        key = (type(term), term.weight.shape, *(v for k, v in vars(term).items() if k != "weight"))
        if key in terms:
            term = replace(term, weight=_wide(terms[key].weight) + term.weight)
        terms[key] = term
    biases = [_wide(b) for b in (*(part.bias for part in parts), bias) if b is not None]
    total = sum(biases[1:], biases[0]) if biases else None
    return Affine(tuple(terms.values()), total if total is not None and total.any() else None)


def apply(outer: Synapses, value: Affine) -> Affine | None:
    """`outer` of `value`, or None if `value` has to be worked out in a layer of its own first."""
    if is_identity(outer):
        return value
    if len(value.terms) > _MOST_COPIES and not isinstance(outer, OneToOne):
        return None
    terms = []
    for inner in value.terms:
        if (term := _compose(outer, inner)) is None:
            return None
        terms.append(replace(term, source=inner.source, recurrent=inner.recurrent))
    return Affine(tuple(terms), None if value.bias is None else _of_constant(outer, value.bias))


def _wide(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float64, copy=False)


def _compose(outer: Synapses, inner: Synapses) -> Synapses | None:
    if is_identity(inner):
        return outer
    if isinstance(outer, OneToOne):
        return _scale_outputs(inner, _wide(outer.weight))
    if isinstance(inner, OneToOne):
        return _scale_inputs(outer, _wide(inner.weight))
    if isinstance(outer, Dense) and isinstance(inner, Dense):
        size = outer.weight.shape[0] * inner.weight.shape[1]
        if size <= max(_SMALL_MATRIX, 2 * (outer.weight.size + inner.weight.size)):
            return replace(outer, weight=_wide(outer.weight) @ _wide(inner.weight))
    if isinstance(outer, Conv) and isinstance(inner, Conv):
        return _compose_convolutions(outer, inner)
    return None


def _compose_convolutions(outer: Conv, inner: Conv) -> Conv | None:
    """One convolution for two, where one of them only mixes channels."""

    def mixes_channels(conv: Conv) -> bool:
        return conv.weight.shape[2:] == conv.stride == (1, 1) and not np.any(conv.padding)

    if outer.groups > 1 or inner.groups > 1 or outer.input_shape != inner.output_shape:
        return None
    if mixes_channels(outer):
        weight = np.einsum("om,mihw->oihw", _wide(outer.weight[:, :, 0, 0]), inner.weight)
        return replace(inner, weight=weight)
    if mixes_channels(inner):
        weight = np.einsum("omhw,mi->oihw", outer.weight, _wide(inner.weight[:, :, 0, 0]))
        return replace(outer, weight=weight, input_shape=inner.input_shape)
    return None


def _per_channel(factors: np.ndarray, channels: int) -> np.ndarray | None:
    rows = factors.reshape(channels, -1)
    return rows[:, 0] if (rows == rows[:, :1]).all() else None


def _scale_outputs(synapses: Synapses, factors: np.ndarray) -> Synapses | None:
    weight = synapses.weight
    if (rows := _per_channel(factors, len(weight))) is None:
        return None
    return replace(synapses, weight=weight * rows.reshape(-1, *[1] * (weight.ndim - 1)))


def _scale_inputs(synapses: Synapses, factors: np.ndarray) -> Synapses | None:
    weight = synapses.weight
    if not isinstance(synapses, Conv):
        return replace(synapses, weight=weight * factors)
    if (channels := _per_channel(factors, synapses.input_shape[0])) is None:
        return None
    columns = channels.reshape(synapses.groups, -1).repeat(len(weight) // synapses.groups, axis=0)
    return replace(synapses, weight=weight * columns[:, :, np.newaxis, np.newaxis])


def _of_constant(synapses: Synapses, x: np.ndarray) -> np.ndarray:
    if not isinstance(synapses, Conv):
        return synapses.weight @ x if isinstance(synapses, Dense) else synapses.weight * x
    conv, (_, height, width) = synapses, synapses.output_shape
    padded = np.pad(x.reshape(conv.input_shape), ((0, 0), *conv.padding))
    weight = conv.weight.reshape(conv.groups, -1, *conv.weight.shape[1:])
    total = np.zeros((*weight.shape[:2], height * width))
    for row, column in np.ndindex(*weight.shape[3:]):
        rows = row * conv.dilation[0] + conv.stride[0] * np.arange(height)
        columns = column * conv.dilation[1] + conv.stride[1] * np.arange(width)
        taps = padded[:, rows[:, np.newaxis], columns].reshape(conv.groups, -1, height * width)
        total += weight[..., row, column] @ taps
    return total.reshape(-1)
