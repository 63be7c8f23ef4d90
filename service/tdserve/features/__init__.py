"""Observations to features. A new kind is one file here and one entry in `KINDS`."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias

from pydantic import BeforeValidator, Field

from tdserve.features.base import Count, Features, Spec
from tdserve.features.fourier import FourierFeatures
from tdserve.features.labelled import Labelled
from tdserve.features.record import RecordFeatures
from tdserve.features.sparse import SparseFeatures
from tdserve.features.table import Table, TableFeatures
from tdserve.features.tiles import TileFeatures
from tdserve.features.vector import VectorFeatures

__all__ = ["KINDS", "FeatureSpec", "Features", "Labelled", "RecordFeatures", "Spec", "Table"]

KINDS: dict[str, type[Spec]] = {
    "vector": VectorFeatures,
    "table": TableFeatures,
    "sparse": SparseFeatures,
    "tiles": TileFeatures,
    "fourier": FourierFeatures,
    "record": RecordFeatures,
}


def _spell_out(value: object) -> object:
    """Turn a shorthand into its object, and explain what is neither."""
    if type(value) is int:  # Not isinstance: to Python, True is the integer 1.
        return {"kind": "vector", "size": value}
    if value == "table":
        return {"kind": "table"}
    kind = value.get("kind") if isinstance(value, dict) else None
    if isinstance(value, Spec) or (isinstance(kind, str) and kind in KINDS):
        return value
    raise ValueError(
        'give the number of features, or "table" for labelled states, '
        f'or an object whose "kind" is one of {", ".join(KINDS)}'
    )


if TYPE_CHECKING:
    FeatureSpec: TypeAlias = Spec
else:
    _Object = Annotated[reduce(or_, KINDS.values()), Field(discriminator="kind")]
    FeatureSpec = Annotated[
        _Object,
        BeforeValidator(_spell_out, json_schema_input_type=Count | Literal["table"] | _Object),
    ]
