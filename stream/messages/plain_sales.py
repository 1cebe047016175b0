"""A quick way to read the usual message: one valid sale, in tidy JSON.

`parse_event` defines what a message means, and runs Python for each field. This reads the messages
that need no tidying in one pass of pydantic's compiled validator, and leaves it all others.
"""

import functools
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import SchemaValidator
from pydantic_core import core_schema as schema

from .limits import MAX_COLUMNS, MAX_ID_CHARS, MAX_NUMBER
from .sales import Day, Feature, Moment, Sale

# A message of this size is within the limits on fields and text.
MOST_BYTES = 4 * MAX_COLUMNS
# Names and values such as days recur from sale to sale.
CACHED = 16_384

# The rest of a model's pickled state. `model_construct` would take longer than the validation.
_NOTHING_ELSE = {"__pydantic_extra__": None, "__pydantic_private__": None}
_TIDY = r"^[!-~]([ -~]*[!-~])?$"  # printable ASCII, with no space at either end
_TEXT = schema.str_schema(pattern=_TIDY, max_length=MAX_ID_CHARS, strict=True)


def _number(**bounds: Any) -> schema.CoreSchema:
    return schema.float_schema(strict=True, allow_inf_nan=False, **bounds)


def _text_as(kind: Any) -> schema.CoreSchema:
    validate = functools.lru_cache(CACHED)(TypeAdapter(kind).validate_python)
    return schema.no_info_after_validator_function(validate, _TEXT)


def _optional(kind: schema.CoreSchema) -> schema.CoreSchema:
    return schema.with_default_schema(schema.nullable_schema(kind), default=None)


_FEATURE = schema.union_schema(
    [_number(gt=-MAX_NUMBER, lt=MAX_NUMBER), _text_as(Feature), schema.none_schema()],
    mode="left_to_right",
)
_FIELDS = {
    "schema_version": schema.with_default_schema(
        schema.int_schema(ge=1, le=1, strict=True), default=1
    ),
    "sale_id": _optional(_TEXT),
    "market": schema.with_default_schema(_TEXT, default=Sale.model_fields["market"].default),
    "date": _text_as(Day),
    "price": _number(gt=0, lt=MAX_NUMBER),
    "tract": _TEXT,
    "property_id": _optional(_TEXT),
    "zip": _optional(_TEXT),
    "latitude": _optional(_number(ge=-90, le=90)),
    "longitude": _optional(_number(ge=-180, le=180)),
    "recorded_at": _optional(_text_as(Moment)),
    "features": _optional(schema.dict_schema(values_schema=_FEATURE)),
}
_read = SchemaValidator(
    schema.model_fields_schema(
        {name: schema.model_field(_FIELDS[name]) for name in Sale.model_fields},
        extra_behavior="allow",
        extras_schema=_FEATURE,
    )
).validate_json


@functools.lru_cache(CACHED)
def _in_order(*names: str) -> list[str] | None:
    """None if one is out of the ordinary, or marks a withdrawal or a change event."""
    is_plain = all(name.isprintable() and len(name) <= MAX_ID_CHARS for name in names)
    return sorted(names) if is_plain and {"withdrawn", "__deleted"}.isdisjoint(names) else None


def plain_sale(payload: bytes) -> Sale | None:
    """The sale that `parse_event` would find in the message; None if it must be asked."""
    if len(payload) > MOST_BYTES:
        return None
    try:
        fields, features, given = _read(payload)
    except ValueError:
        return None
    if nested := fields["features"]:
        if not features.keys().isdisjoint(nested):
            return None
        features |= nested
    if (names := _in_order(*features)) is None:
        return None
    fields["features"] = {name: features[name] for name in names if features[name] is not None}
    sale = Sale.__new__(Sale)
    sale.__setstate__({"__dict__": fields, "__pydantic_fields_set__": given, **_NOTHING_ELSE})
    return sale
