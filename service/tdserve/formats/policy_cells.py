"""The rules for one column of ratios, probabilities or actions."""

import re
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import LARGEST_RATIO, NO_ACTION, Floats, Ints, Labels
from tdserve.errors import InvalidData
from tdserve.formats.names import listed, shortened
from tdserve.formats.table import CATEGORY, Column, Table, first_row, not_a

# What arithmetic in single precision may put a probability past its bounds.
_ROUNDING = 1e-6
# Thirds and sixths that were written to three places.
_SLACK = 0.002 + _ROUNDING

_NEVER = "A logged action cannot have had probability 0"
# How a list of one, or a scalar, is printed by Python, NumPy and PyTorch.
_WRAPPED = re.compile(r"""(?:(?:np\.\w+|array|tensor)?\()?\[?\s*(["']?)(.*?)\1\s*\]?\)?""")
_DECIMAL = re.compile(r"[-+]?[0-9]+(?:\.[0-9]*(?:[eE][-+]?[0-9]+)?|,00?)?")
_LONGEST_WRAPPED = 300


def ratios(column: Column) -> Floats:
    values = column.numbers()
    _within(values, 0, LARGEST_RATIO, f"a ratio from 0 to {LARGEST_RATIO:g}")
    return values + 0.0  # Not -0.0, which is other bits.


def probabilities(column: Column) -> Floats:
    return _clipped(column.numbers())


def propensities(column: Column) -> Floats:
    """The chances with which the logged actions were taken."""
    values = probabilities(column)
    if (row := first_row(values == 0)) is not None:
        raise InvalidData(f"{_NEVER}. Give the chance with which it was taken.", row=row)
    return values


def propensities_of_logs(column: Column) -> Floats:
    logs = column.numbers()
    _within(logs, -np.inf, _ROUNDING, "the logarithm of a probability, which is at most 0")
    # NumPy's `exp` may round a row by where in its batch it lies.
    values: Floats = pc.exp(pa.array(np.minimum(logs, 0))).to_numpy()
    if (row := first_row(values == 0)) is not None:
        raise InvalidData(f"{_NEVER}, as a logarithm of {logs[row]} says.", row=row)
    return values


def distributions(actions: tuple[str, ...], column: Column) -> Floats:
    """From lists in the actions' order, or objects by label. They have yet to be `normalised`."""
    if column.has_objects():
        return _clipped(np.asarray(column.objects(partial(_by_label, actions))))
    try:
        values = column.vectors(len(actions))
    except InvalidData as problem:
        fault = problem.detail.replace("The observation", "The list")
        problem.detail = f"{fault} Give a probability for each of {listed(actions)}, in order."
        raise
    return _clipped(values)


def normalised(probs: Floats) -> Floats:
    sums = probs.sum(axis=1)
    if (row := first_row(abs(sums - 1) > _SLACK)) is not None:
        raise InvalidData(f"The probabilities add up to {sums[row]:.6g}, and not to 1.", row=row)
    exact: Floats = probs / sums[:, None]
    return exact


def action_numbers(actions: tuple[str, ...], column: Column) -> Ints:
    """Each cell's place among the actions. Empty text is `NO_ACTION`."""
    codes, names = action_labels(column)
    known, numbers = _numbers(actions), np.full(len(names), len(actions))
    for code, name in enumerate(names):
        if (number := known.get(name, None if name else NO_ACTION)) is None:
            number = known.get(usual_form(name))
        if number is None:  # Names come in the order of their first rows.
            raise _unknown(name, actions, first_row(codes == code))
        numbers[code] = number
    return numbers[codes]


def _within(values: Floats, low: float, high: float, expected: str) -> None:
    faults = ~((values >= low) & (values <= high))
    if (entry := first_row(faults.ravel())) is not None:
        row, *place = map(int, np.unravel_index(entry, values.shape))
        found = str(values.flat[entry]).replace("nan", "NaN")
        raise not_a(expected, f"{found} at position {place[0]}" if place else found, row)


def _clipped(values: Floats) -> Floats:
    _within(values, -_ROUNDING, 1 + _ROUNDING, "a probability from 0 to 1")
    return np.ascontiguousarray(values.clip(0, 1) + 0.0)


def _by_label(actions: tuple[str, ...], table: Table) -> Floats:
    """An action that an object leaves out has probability 0."""
    known = _numbers(actions)
    probs = np.zeros((len(table.column(actions[0])), len(actions)))
    for name in table.names:
        column = table.column(name)
        if not len(rows := np.flatnonzero(given := ~column.missing())):
            continue
        if (number := known.get(name, known.get(usual_form(name)))) is None:
            raise _unknown(name, actions, int(rows[0]))
        try:
            probs[rows, number] += column.filter(given).numbers()
        except InvalidData as problem:
            problem.row = int(rows[problem.row or 0])
            raise
    return probs


def action_labels(column: Column) -> Labels:
    try:
        return column.categories()
    except InvalidData as problem:
        problem.detail = problem.detail.replace(CATEGORY, "an action (text or a whole number)")
        # Tensor libraries give an action as a list of one.
        lists = column.raw()
        lists = lists.storage if isinstance(lists, pa.ExtensionArray) else lists
        if not hasattr(lists, "value_lengths") or pa.types.is_nested(lists.type.value_type):
            raise
    lengths = pc.list_value_length(lists).to_numpy()
    if (row := first_row(lengths != 1)) is not None:
        raise not_a("one action", f"a list of length {lengths[row]}", row)
    encoded = lists.flatten().cast(pa.string()).fill_null("").dictionary_encode()
    return Labels(encoded.indices.to_numpy().astype(np.int64), encoded.dictionary.to_pylist())


@lru_cache(16)
def _numbers(actions: tuple[str, ...]) -> dict[str, int]:
    """By label, and by a label's usual form where no other shares that."""
    by_form: dict[str, list[int]] = {}
    for number, label in enumerate(actions):
        by_form.setdefault(usual_form(label), []).append(number)
    forms = {form: numbers[0] for form, numbers in by_form.items() if len(numbers) == 1}
    return forms | {label: number for number, label in enumerate(actions)}


def usual_form(name: str) -> str:
    """`2.0`, `[2]` and `tensor([2.])` are `2`, and `True` is `true`."""
    if len(name) <= _LONGEST_WRAPPED and name.endswith(("]", ")")):
        name = match[2] if (match := _WRAPPED.fullmatch(name)) else name
    if _DECIMAL.fullmatch(name):
        number = float(name.replace(",", "."))
        return str(int(number)) if number.is_integer() and abs(number) < 2**53 else name
    return name.lower() if name.lower() in ("true", "false") else name


def _unknown(name: str, actions: tuple[str, ...], row: int | None) -> InvalidData:
    return InvalidData(
        f"The action {shortened(name)!r} is not one of the session's: {listed(actions)}.", row=row
    )
