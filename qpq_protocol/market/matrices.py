"""A users x items matrix and its companions, as the provider's three tables."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.tables.batch import Bound
from qpq_protocol.tables.buffers import from_numpy
from qpq_protocol.tables.frames import Arrays, to_arrow


def as_tables(
    matrices: dict[str, Any], per_user: dict[str, Any], per_item: dict[str, Any], limits: Limits
) -> tuple[Arrays, Arrays, Arrays]:
    """The candidates, users and items. Each argument maps column names to values, or to None."""
    given = {name: _matrix(name, matrix) for name, matrix in matrices.items() if matrix is not None}
    revenue = given.setdefault("revenue", np.empty((0, 0)))
    for name, matrix in given.items():
        if matrix.shape != revenue.shape:
            raise InputError(f"{name} has the shape {matrix.shape}, but revenue has {revenue.shape}")
    height, width = revenue.shape
    Bound(limits, "max_candidates").check("the candidates table", revenue.size)
    users = _vectors("user", per_user, height, limits)
    items = _vectors("item", per_item, width, limits)
    if isinstance(revenue, np.ndarray):
        rows, columns = np.indices(revenue.shape, np.int32).reshape(2, -1)
    else:
        entries = revenue.tocoo()
        rows, columns = entries.row, entries.col
    candidates = {
        name: np.asarray(matrix[rows, columns]).ravel() for name, matrix in given.items() if len(rows)
    }
    candidates.setdefault("revenue", np.empty(0))
    for name, codes, table in (("user", rows, users), ("item", columns, items)):
        candidates[name] = pa.DictionaryArray.from_arrays(from_numpy(codes), _flat(table[name]))
    return (
        Arrays(candidates, lambda at: f"the matrices at [{rows[at]}, {columns[at]}]"),
        Arrays(users, lambda at: f"the user at index {at}"),
        Arrays(items, lambda at: f"the item at index {at}"),
    )


def _matrix(name: str, matrix: Any) -> Any:
    try:
        matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else _dense(matrix)
    except ValueError:
        matrix = None
    if matrix is None or matrix.ndim != 2:
        raise InputError(f"{name} must be a matrix with a row for each user and a column for each item")
    return matrix


def _dense(matrix: Any) -> NDArray[Any]:
    """The matrix as an array, in which a number beside text stays a number, and a masked cell is NaN."""
    if hasattr(type(matrix), "filled"):
        return np.where(np.ma.getmaskarray(matrix), np.nan, matrix)
    array = np.asarray(matrix)
    return np.asarray(matrix, object) if array.dtype.kind == "U" else array


def _vectors(what: str, vectors: dict[str, Any], count: int, limits: Limits) -> dict[str, Any]:
    Bound(limits, f"max_{what}s").check(f"the {what}s table", count)
    columns: dict[str, NDArray[Any] | pa.Array] = {what: from_numpy(np.arange(count))}
    for name, values in vectors.items():
        if values is not None:
            single = (
                isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0
            )
            columns[name] = to_arrow(np.full(count, values) if single else values, name)
            if len(columns[name]) != count:
                raise InputError(
                    f"{name} has {len(columns[name]):,} values, but revenue has {count:,} {what}s"
                )
    return columns


def _flat(ids: Any) -> pa.Array:
    ids = ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
    return ids.dictionary_decode() if pa.types.is_dictionary(ids.type) else ids
