"""A matrix as a field of a pydantic model. In JSON it is packed as base64, and may be written as rows of numbers."""

from typing import Annotated, Any

import numpy as np
import pybase64
from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from feedermarket_core.base.arrays import Floats


def _to_matrix(value: Any) -> Floats:
    try:
        if isinstance(value, dict):
            matrix = np.frombuffer(pybase64.b64decode(value["float64"], validate=True), "<f8").reshape(value["shape"])
        else:
            matrix = np.asarray(value, np.float64)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise ValueError('should be rows of numbers, or {"shape": [rows, columns], "float64": BASE64}.') from None
    if matrix.shape == (0,):
        return matrix.reshape(0, 1)
    if matrix.ndim != 2 or not np.vdot(matrix, matrix) < 1e60:  # the quickest test that finds NaN and infinity
        raise ValueError("should be a matrix of finite numbers.")
    return matrix


def _from_matrix(matrix: Floats) -> dict[str, Any]:
    return {"shape": matrix.shape, "float64": pybase64.b64encode_as_string(np.asarray(matrix, "<f8").tobytes())}


_NUMBERS = {"type": "array", "items": {"type": "number"}}
_PACKED = {
    "type": "object",
    "required": ["shape", "float64"],
    "properties": {
        "shape": {"type": "array", "items": {"type": "integer"}, "minItems": 2, "maxItems": 2},
        "float64": {"type": "string", "contentEncoding": "base64", "description": "Little-endian, row by row."},
    },
}

Matrix = Annotated[
    Any,
    PlainValidator(_to_matrix),
    PlainSerializer(_from_matrix),
    WithJsonSchema({"anyOf": [_PACKED, {"type": "array", "items": _NUMBERS}]}),
]
