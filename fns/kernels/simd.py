"""Values of `HEIGHT` rows at once, in vector registers. Numba's own vectoriser cannot do that for indirect access.

A row holds an index, a flag, a real or complex number, or `LANES` real ones. So one kernel serves single vectors and
blocks of them. Arrays must be contiguous, and no index is checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from fns.runtime.compiling import intrinsic

HEIGHT = 8  # rows in a slice
LANES = 16  # right-hand sides in a block
_INDEX = ir.IntType(64)
_SHORT = ir.IntType(32)
_NUMBERS = {
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
    types.uint32: _SHORT,
    types.boolean: ir.IntType(1),
}
_FUSED = ["contract"]


class Rows(types.Type):
    """The Numba type of several rows in a register. Each row is `per_row` numbers of the type `part`."""

    def __init__(self, dtype: Any, lanes: int = 1) -> None:
        self.dtype, self.lanes, self.is_complex = dtype, lanes, isinstance(dtype, types.Complex)
        self.part, self.per_row = (dtype.underlying_float, 2) if self.is_complex else (dtype, lanes)
        super().__init__(f"Rows({dtype}, {lanes})")

    @property
    def number(self) -> Any:
        return _NUMBERS[self.part]

    @property
    def vector(self) -> Any:
        return ir.VectorType(self.number, HEIGHT * self.per_row)


@register_model(Rows)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Rows) -> None:
        super().__init__(manager, kind, kind.vector)


_INDICES = Rows(types.uint32)
_FLAGS = Rows(types.boolean)


def _rows_of(array: Any) -> Rows:
    assert array.layout == "C"
    return Rows(array.dtype, LANES if array.ndim == 2 else 1)


def _shuffled(builder: Any, first: Any, places: list[int], second: Any = None) -> Any:
    return builder.shuffle_vector(first, second or first, ir.Constant(ir.VectorType(_SHORT, len(places)), places))


def _repeated(builder: Any, value: Any, times: int) -> Any:
    return _shuffled(builder, value, [k // times for k in range(value.type.count * times)])


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Rows) -> Any:
    """A plain real number goes to every row and lane."""
    if not isinstance(kind, Rows):
        alone = ir.Constant(ir.VectorType(wanted.number, 1), None)
        alone = builder.insert_element(alone, context.cast(builder, value, kind, wanted.part), _SHORT(0))
        return _repeated(builder, alone, wanted.vector.count)
    if kind.part != wanted.part:
        change = builder.fpext if kind.part.bitwidth < wanted.part.bitwidth else builder.fptrunc
        value = change(value, ir.VectorType(wanted.number, value.type.count))
    return _repeated(builder, value, wanted.lanes // kind.lanes)


def _address(context: Any, builder: Any, array: Any, value: Any, row: Any, wanted: Any) -> Any:
    kind = _rows_of(array)
    data = builder.bitcast(context.make_array(array)(context, builder, value).data, kind.number.as_pointer())
    place = builder.gep(data, [builder.mul(row, _INDEX(kind.per_row))], source_etype=kind.number)
    return builder.bitcast(place, wanted.as_pointer())


@intrinsic
def load(_: Any, array: Any, first: Any) -> Any:
    """Return array[first : first + HEIGHT]."""
    kind = _rows_of(array)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        place = _address(context, builder, array, values[0], values[1], kind.vector)
        return builder.load(place, align=4, typ=kind.vector)

    return kind(array, types.uint64), generate


@intrinsic
def store(_: Any, array: Any, first: Any, rows: Any) -> Any:
    kind = _rows_of(array)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        place = _address(context, builder, array, values[0], values[1], kind.vector)
        builder.store(_converted(context, builder, values[2], rows, kind), place, align=4)

    return types.void(array, types.uint64, rows), generate


@intrinsic
def gather(_: Any, array: Any, base: Any, indices: Any, first: Any) -> Any:
    """Return array[base + indices[first : first + HEIGHT]], by single loads."""
    kind = _rows_of(array)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        row, pieces = ir.VectorType(kind.number, kind.per_row), []
        listed = context.make_array(indices)(context, builder, values[2]).data
        start = _address(context, builder, array, values[0], values[1], kind.number)
        for k in range(HEIGHT):
            index = builder.zext(builder.load(builder.gep(listed, [builder.add(values[3], _INDEX(k))])), _INDEX)
            place = builder.gep(start, [builder.mul(index, _INDEX(kind.per_row))], source_etype=kind.number)
            pieces.append(builder.load(builder.bitcast(place, row.as_pointer()), align=4, typ=row))
        while len(pieces) > 1:
            both = list(range(2 * pieces[0].type.count))
            pieces = [_shuffled(builder, a, both, b) for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
        return pieces[0]

    return kind(array, types.uint64, indices, types.uint64), generate


@intrinsic
def scatter(_: Any, array: Any, indices: Any, rows: Any) -> Any:
    """Set array[indices] = rows."""
    kind = _rows_of(array)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        whole = _converted(context, builder, values[2], rows, kind)
        for k in range(HEIGHT):
            row = _shuffled(builder, whole, list(range(k * kind.per_row, (k + 1) * kind.per_row)))
            index = builder.zext(builder.extract_element(values[1], _SHORT(k)), _INDEX)
            builder.store(row, _address(context, builder, array, values[0], index, row.type), align=4)

    return types.void(array, indices, rows), generate


@intrinsic
def zero_rows(_: Any, array: Any, precision: Any) -> Any:
    """Zeros with the lanes of `array`, in the type of the array `precision`."""
    kind = Rows(precision.dtype, _rows_of(array).lanes)
    return kind(array, precision), lambda *_: ir.Constant(kind.vector, None)


@intrinsic
def row_numbers(_: Any) -> Any:
    return _INDICES(), lambda *_: ir.Constant(_INDICES.vector, list(range(HEIGHT)))


@intrinsic
def where(_: Any, flags: Any, chosen: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        otherwise = _converted(context, builder, values[2], other, chosen)
        return builder.select(_repeated(builder, values[0], chosen.per_row), values[1], otherwise)

    return chosen(flags, chosen, other), generate


@intrinsic
def is_nonzero(_: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        flags = builder.fcmp_unordered("!=", values[0], ir.Constant(rows.vector, None))
        first, last = ([k * rows.per_row + part for k in range(HEIGHT)] for part in (0, rows.per_row - 1))
        return builder.or_(_shuffled(builder, flags, first), _shuffled(builder, flags, last))

    return _FLAGS(rows), generate


def _folded(builder: Any, value: Any, kind: Rows, combine: Any) -> Any:
    for distance in (2**k for k in range(HEIGHT.bit_length() - 1)):
        partners = [k ^ distance * kind.per_row for k in range(value.type.count)]
        value = combine(value, _shuffled(builder, value, partners))
    return value


@intrinsic
def summed(_: Any, rows: Any) -> Any:
    """Return in every row the sum of all rows."""
    return rows(rows), lambda _, builder, __, values: _folded(builder, values[0], rows, builder.fadd)


@intrinsic
def largest(_: Any, indices: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_unsigned(">", a, b), a, b)

        return builder.zext(builder.extract_element(_folded(builder, values[0], indices, larger), _SHORT(0)), _INDEX)

    return types.uint64(indices), generate


def _complex_product(builder: Any, a: Any, b: Any) -> Any:
    places = range(a.type.count)
    real, imaginary = (_shuffled(builder, a, [k // 2 * 2 + part for k in places]) for part in (0, 1))
    turned = _shuffled(builder, builder.fneg(b), [k + 1 if k % 2 == 0 else len(places) + k - 1 for k in places], b)
    terms = builder.fmul(real, b, flags=_FUSED), builder.fmul(imaginary, turned, flags=_FUSED)
    return builder.fadd(*terms, flags=_FUSED)


def _common(a: Rows, b: Any) -> Rows:
    return Rows(max(a.dtype, b.dtype), max(a.lanes, b.lanes)) if isinstance(b, Rows) and b != a else a


def _define(operation: Any, instruction: str) -> None:
    """The right operand may be a plain number, unless the left is complex. Only indices are compared."""
    compares = not instruction[0].isalpha()

    def typer(a: Any, b: Any) -> Rows | None:
        if not isinstance(a, Rows) or a.is_complex != getattr(b, "is_complex", False):
            return None
        return _FLAGS if compares else _common(a, b)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _common(*signature.args)
        a, b = (_converted(context, builder, *pair, kind) for pair in zip(values, signature.args, strict=True))
        if compares:
            return builder.icmp_unsigned(instruction, a, b)
        if kind in (_INDICES, _FLAGS):
            return getattr(builder, instruction)(a, b)
        if kind.is_complex and instruction == "mul":
            return _complex_product(builder, a, b)
        return getattr(builder, f"f{instruction}")(a, b, flags=_FUSED)

    type_callable(operation)(lambda _: typer)
    lower_builtin(operation, Rows, types.Any)(generate)


for _name in ("add", "sub", "mul", "and_", "or_", "xor"):
    _define(getattr(operator, _name), _name)
for _operation, _instruction in {operator.truediv: "div", operator.lt: "<", operator.eq: "=="}.items():
    _define(_operation, _instruction)
