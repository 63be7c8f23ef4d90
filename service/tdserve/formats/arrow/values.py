"""A column of Arrow data. Doubles are used where they lie, without a copy."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from tdserve.arrays import NO_EPISODE, Flags, Floats, Ints, Labels, Observations, Sparse, offsets
from tdserve.errors import InvalidData, MalformedBody
from tdserve.formats.ids import GREATEST_ID, LEAST_ID, UNREADABLE, ids_of_floats, ids_of_text
from tdserve.formats.names import shortened
from tdserve.formats.table import (
    CATEGORY,
    FLAG,
    LABEL,
    NUMBER,
    RECORD,
    SPARSE,
    TIME,
    Table,
    check_expansion,
    first_row,
    not_a,
    row_of_entry,
    unequal_entries,
    vector_of,
    wrong_length,
)
from tdserve.formats.times import seconds_of_moments, seconds_of_text
from tdserve.limits import Limits

_NAMES_AT_ONCE = 2**14


def arrow_table(data: Any, limits: Limits) -> Table:
    """A pyarrow table or record batch, which need not have been validated."""
    names = tuple(data.schema.names)
    places = {name: place for place, name in enumerate(names)}

    def column(name: str) -> ArrowValues:
        try:
            return ArrowValues(data.column(places[name]), limits)
        except KeyError:  # pyarrow has no class for some types, such as a count of months.
            raise _unsupported(data.schema.types[places[name]]) from None

    return Table(names, column)


class ArrowValues:
    def __init__(self, data: Any, limits: Limits) -> None:
        self._data, self._limits = data, limits

    def __len__(self) -> int:
        return len(self._data)

    def _validated(self) -> Any:
        """The column in one piece, validated in full. Nothing reads its buffers before this."""
        data = self._data
        if not _is_supported(data.type):
            raise _unsupported(data.type)
        chunks = data.chunks if isinstance(data, pa.ChunkedArray) else [data]
        try:
            for chunk in chunks:
                chunk.validate()
            check_expansion(sum(map(_decoded_bytes, chunks)), self._limits)
            data.validate(full=True)
            array = chunks[0] if len(chunks) == 1 else data.combine_chunks()
        except pa.ArrowException as error:
            raise invalid_arrow(error) from None
        return array.storage if isinstance(array, pa.ExtensionArray) else array

    def numbers(self) -> Floats:
        return _floats(self._complete(NUMBER))

    def flags(self) -> Flags:
        array = self._complete(FLAG)
        if types.is_boolean(array.type):
            flags: Flags = array.to_numpy(zero_copy_only=False)
            return flags
        numbers = _floats(array, FLAG)
        if (row := first_row((numbers != 0) & (numbers != 1))) is not None:
            raise not_a(FLAG, str(numbers[row]), row)
        return np.not_equal(numbers, 0)

    def labels(self, expected: str = LABEL) -> Labels:
        array = self._complete(expected, decoded=False)
        if not len(array):
            return Labels(np.empty(0, np.int64), [])
        if types.is_nested(array.type):
            raise _wrong_type(expected, array)
        if types.is_dictionary(array.type):
            # Encode the indices afresh, which leaves out the entries that no row uses.
            used = array.indices.dictionary_encode()
            codes, names = used.indices, _takable(array.dictionary).take(used.dictionary)
        else:
            used = (pa.array(_floats(array)) if _is_real(array.type) else array).dictionary_encode()
            codes, names = used.indices, _takable(used.dictionary)
        codes = codes.to_numpy().astype(np.int64)
        if names.null_count:
            raise not_a(expected, "null", first_row(_nulls(names)[codes]))
        if _is_real(names.type):
            numbers = _floats(names)
            whole = (np.floor(numbers) == numbers) & (abs(numbers) <= 2**53)
            if (row := first_row(~whole[codes])) is not None:
                raise not_a(expected, str(numbers[codes[row]]), row)
            names = pa.array(numbers.astype(np.int64))
        is_flag = expected is CATEGORY and types.is_boolean(names.type)
        if not (is_flag or is_text(names.type) or types.is_integer(names.type)):
            raise _wrong_type(expected, names)
        return Labels(codes, to_strings(names.cast(pa.large_string())))

    def categories(self) -> Labels:
        return self.labels(CATEGORY)

    def has_objects(self) -> bool:
        return bool(types.is_struct(self._data.type))

    def objects(self, read: Callable[[Table], Observations]) -> Observations:
        array = self._complete(RECORD)
        if not types.is_struct(array.type):
            raise _wrong_type(RECORD, array)
        names = _member_names(array)
        members = dict(zip(names, array.flatten(), strict=True))
        absent = pa.nulls(len(array))
        return read(Table(names, lambda name: ArrowValues(members.get(name, absent), self._limits)))

    def ids(self) -> Ints:
        return _ids(self._validated())

    def times(self) -> Floats:
        array = self._complete(TIME)
        if types.is_dictionary(array.type):
            return type(self)(_takable(array.dictionary).take(array.indices), self._limits).times()
        if is_text(array.type):
            return seconds_of_text(_takable(array))
        if types.is_boolean(array.type):
            raise _wrong_type(TIME, array)
        return seconds_of_moments(array) if _is_moment(array.type) else _floats(array, TIME)

    def vectors(self, size: int) -> Floats:
        array = self._complete(vector_of(size))
        if not is_list(array.type):
            if size > 1 and len(array):
                raise _wrong_type(vector_of(size), array)
            return _floats(array).reshape(-1, size)
        if not (types.is_fixed_size_list(array.type) and array.type.list_size == size):
            lengths = list_lengths(array)
            if (row := first_row(lengths != size)) is not None:
                raise wrong_length(size, int(lengths[row]), row)
        entries = array.flatten()
        if entries.null_count:
            raise not_a(NUMBER, "null", int(_nulls(entries).argmax()) // size)
        return _floats(entries).reshape(-1, size)

    def sparse(self) -> Sparse:
        array = self._complete(SPARSE)
        if not len(array):
            return Sparse(offsets([]), np.empty(0, np.int64), np.empty(0))
        fields = array.type if types.is_struct(array.type) else pa.struct([])
        # By look-up, since reading the names fails on one that is not UTF-8.
        has_indices, has_values = (fields.get_field_index(n) >= 0 for n in ("indices", "values"))
        are_lists = all(is_list(field.type) or types.is_null(field.type) for field in fields)
        if not (has_indices and are_lists and fields.num_fields == 1 + has_values):
            raise _wrong_type(SPARSE, array)
        lengths, indices = _ragged(array.field("indices"))
        if len(indices) and not types.is_integer(indices.type):
            raise _wrong_type("whole numbers as indices", indices)
        weights = array.field("values") if has_values else pa.nulls(len(array))
        given = ~_nulls(weights)
        values = np.ones(0 if given.all() else len(indices))
        if given.any():
            counts, entries = _ragged(weights, given)
            if (row := first_row(given & (counts != lengths))) is not None:
                raise unequal_entries(int(lengths[row]), int(counts[row]), row)
            if given.all():
                values = _floats(entries)
            else:
                values[np.repeat(given, lengths)] = _floats(entries)
        whole = np.require(indices.to_numpy(zero_copy_only=False), np.int64, ["C", "A"])
        return Sparse(offsets(lengths), whole, values)

    def missing(self) -> Flags:
        return _nulls(self._validated())

    def filter(self, keep: Flags) -> Self:
        return type(self)(_takable(self._validated()).filter(pa.array(keep)), self._limits)

    def first(self) -> object:
        array = self._validated()
        if _is_moment(array.type):
            return None  # It is no observation, and Python's dates may not reach it.
        return {} if types.is_struct(array.type) else array[0].as_py()

    def raw(self) -> Any:
        data = self._data
        try:
            data.validate(full=True)
            data = data.combine_chunks() if isinstance(data, pa.ChunkedArray) else data
            return _takable(data.dictionary_decode() if types.is_dictionary(data.type) else data)
        except pa.ArrowException as error:
            raise invalid_arrow(error) from None

    def _complete(self, expected: str, *, decoded: bool = True) -> Any:
        """The column, which must have no nulls."""
        array = self._validated()
        if decoded and types.is_dictionary(array.type) and not is_text(array.type.value_type):
            array = array.dictionary_decode()
        if array.null_count:
            raise not_a(expected, "null", first_row(_nulls(array)))
        return array


def invalid_arrow(error: Exception, kind: str = "Arrow") -> MalformedBody:
    reason = str(error).partition("\n")[0][:200].rstrip(".")
    return MalformedBody(f"The {kind} data is not valid: {reason}.")


def to_strings(array: Any) -> list[str]:
    strings: list[str] = []
    for start in range(0, len(array), _NAMES_AT_ONCE):
        strings += array.slice(start, _NAMES_AT_ONCE).to_numpy(zero_copy_only=False).tolist()
    return strings


def is_text(kind: Any) -> bool:
    return bool(types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind))


def _is_real(kind: Any) -> bool:
    return bool(types.is_floating(kind) or types.is_decimal(kind))


def _is_numeric(kind: Any) -> bool:
    return bool(_is_real(kind) or types.is_integer(kind) or types.is_boolean(kind))


def _is_moment(kind: Any) -> bool:
    return bool(types.is_timestamp(kind) or types.is_date(kind))


def is_list(kind: Any) -> bool:
    return bool(types.is_fixed_size_list(kind) or types.is_list(kind) or types.is_large_list(kind))


def _is_supported(kind: Any) -> bool:
    """Whether any role takes this type. Others can be far dearer to validate than to send."""
    if isinstance(kind, pa.FixedShapeTensorType):
        return len(kind.shape) == 1 and _is_supported(kind.storage_type)
    if types.is_struct(kind):
        return all(not types.is_struct(field.type) and _is_supported(field.type) for field in kind)
    if is_list(kind):
        return bool(_is_numeric(kind.value_type) or types.is_null(kind.value_type))
    if types.is_dictionary(kind):
        kind = kind.value_type
    return bool(_is_numeric(kind) or is_text(kind) or _is_moment(kind) or types.is_null(kind))


def _decoded_bytes(array: Any) -> int:
    """What decoding could make of an array whose buffers are far smaller than its contents."""
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    kind = array.type
    if is_list(kind):
        return 8 * len(array.values)
    if types.is_struct(kind):
        return sum(_decoded_bytes(array.field(n)) for n in range(kind.num_fields))
    if types.is_dictionary(kind):
        return _decoded_bytes(array.dictionary)
    if types.is_string_view(kind) and len(array):
        # Any number of views may show the same bytes. A view starts with its length.
        views = np.frombuffer(array.buffers()[1], np.uint32, 4 * (array.offset + len(array)))
        return int(views[4 * array.offset :: 4].sum(dtype=np.uint64))
    return 8 * len(array)


def _takable(array: Any) -> Any:
    """Arrow cannot select rows from string views."""
    if types.is_struct(array.type) and array.type.num_fields:
        members = list(map(_takable, array.flatten()))
        return pa.StructArray.from_arrays(members, _member_names(array), mask=array.is_null())
    if types.is_dictionary(array.type) and types.is_string_view(array.type.value_type):
        return pa.DictionaryArray.from_arrays(array.indices, _takable(array.dictionary))
    return array.cast(pa.large_string()) if types.is_string_view(array.type) else array


def _member_names(structs: Any) -> tuple[str, ...]:
    try:
        names = tuple(field.name for field in structs.type)
    except UnicodeDecodeError as error:
        raise invalid_arrow(error) from None
    if len(set(names)) < len(names):
        raise InvalidData("Two members of the struct have one name. Rename or drop one of them.")
    return names


def _nulls(array: Any) -> Flags:
    nulls: Flags = array.is_null().to_numpy(zero_copy_only=False)
    return nulls


def list_lengths(lists: Any) -> Ints:
    lengths: Ints = pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)
    return lengths


def _ragged(lists: Any, given: Flags | None = None) -> tuple[Ints, Any]:
    """Each list's length, and all their entries. A list may be null only where not `given`."""
    if given is None and lists.null_count:
        raise not_a(SPARSE, "null for its indices", first_row(_nulls(lists)))
    lengths, entries = list_lengths(lists), lists.flatten()
    if entries.null_count:
        raise not_a(NUMBER, "null", row_of_entry(offsets(lengths), int(_nulls(entries).argmax())))
    return lengths, entries


def _ids(array: Any) -> Ints:
    if types.is_dictionary(array.type):
        by_index = np.append(_ids(array.dictionary), NO_EPISODE)
        ids: Ints = by_index[array.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        return ids
    if types.is_integer(array.type):
        numbers = (array.fill_null(0) if array.null_count else array).to_numpy()
        if numbers.min(initial=0) >= LEAST_ID and numbers.max(initial=0) <= GREATEST_ID:
            ids = np.require(numbers, np.int64, ["C", "A"])
            return np.where(_nulls(array), NO_EPISODE, ids) if array.null_count else ids
    if is_text(array.type) or types.is_integer(array.type):
        return ids_of_text(array)
    if _is_real(array.type):
        return ids_of_floats(_floats(array))
    return np.where(_nulls(array), NO_EPISODE, UNREADABLE)


def _floats(array: Any, expected: str = NUMBER) -> Floats:
    if not len(array):
        return np.empty(0)
    if not _is_numeric(array.type):
        raise _wrong_type(expected, array)
    if types.is_decimal(array.type):
        array = array.cast(pa.float64(), safe=False)
    values = array.to_numpy(zero_copy_only=False)
    if values.dtype != np.float64 or not values.flags.aligned:
        with np.errstate(invalid="ignore"):
            values = values.astype(np.float64)
    return values  # type: ignore[no-any-return]


def _unsupported(kind: Any) -> InvalidData:
    return InvalidData(
        f"The Arrow type {shortened(str(kind))} is not supported. Cast the column to numbers, "
        "booleans, strings or lists of numbers."
    )


def _wrong_type(expected: str, array: Any) -> InvalidData:
    return not_a(expected, f"the Arrow type {shortened(str(array.type))}", 0)
