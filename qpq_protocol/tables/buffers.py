"""Moving columns between Arrow and NumPy.

PyArrow's own conversions import pandas wherever it is installed, which takes longer than reading most tables.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from qpq_protocol._util.arrays import Flags


def to_numpy(array: pa.Array, dtype: DTypeLike) -> NDArray[Any]:
    """A view of a numeric array that has this type. Its null cells hold anything."""
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def to_flags(array: pa.Array) -> Flags:
    """Where a Boolean array is true, and not null."""
    return to_numpy(pc.and_kleene(array, array.is_valid()).cast(pa.uint8()), np.uint8).astype(bool)


def from_numpy(values: NDArray[Any], valid: Flags | None = None) -> pa.Array:
    values = np.ascontiguousarray(
        values, np.uint8 if values.dtype == bool else values.dtype.newbyteorder("=")
    )
    bitmap = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(values.dtype), len(values), [bitmap, pa.py_buffer(values)]
    )


def from_strings(texts: Sequence[str]) -> pa.Array:
    joined = "".join(texts)
    lengths = map(len, texts) if joined.isascii() else (len(text.encode()) for text in texts)
    offsets = np.zeros(len(texts) + 1, np.int64)
    np.cumsum(np.fromiter(lengths, np.int64, len(texts)), out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(joined.encode())]
    return pa.Array.from_buffers(pa.large_string(), len(texts), buffers)


def is_text(array: pa.Array) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


def is_mixed(array: pa.Array) -> bool:
    """Whether it is a column of several types, which is held as a dense union with a child for each."""
    kind = array.type
    return isinstance(kind, pa.DenseUnionType) and kind.type_codes == list(range(kind.num_fields))


def by_type(array: pa.Array) -> list[pa.Array]:
    """The cells of each type in a mixed column. Any other column as it is."""
    if not is_mixed(array):
        return [array]
    return [array.field(index) for index in range(array.type.num_fields)]


def per_type(array: pa.Array, convert: Callable[[pa.Array], NDArray[Any]]) -> NDArray[Any]:
    """Convert the cells of each type on their own, and give the results in the order of the rows."""
    if not is_mixed(array):
        return convert(array)
    results = [convert(cells) for cells in by_type(array)]
    starts = np.cumsum([0, *map(len, results)])
    rows = slice(array.offset, array.offset + len(array))
    types, places = (
        np.frombuffer(buffer, kind, rows.stop)[rows]
        for buffer, kind in zip(array.buffers()[1:3], (np.int8, np.int32), strict=True)
    )
    by_row: NDArray[Any] = np.concatenate(results).take(starts[types] + places, axis=0)
    return by_row


def runs(array: pa.Array) -> tuple[pa.Array, NDArray[np.intp] | None]:
    """The first cell of each run of equal cells, and the runs' lengths. Or the array, if its runs are short."""
    if is_mixed(array):
        return array, None
    coded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    if coded.indices.null_count:
        return coded, None
    indices = to_numpy(coded.indices.cast(pa.int32()), np.int32)
    changes = indices[1:] != indices[:-1]
    if 4 * np.count_nonzero(changes) > len(indices):
        return coded, None
    starts = np.concatenate([[0], np.flatnonzero(changes) + 1])
    return coded.take(from_numpy(starts)), np.diff(starts, append=len(indices))


def distinct(array: pa.Array) -> tuple[list[Any], NDArray[np.intp]]:
    """The values that occur in an array, with None for null, and each cell's index among them."""
    if is_mixed(array):  # Each cell stands alone, since Python takes True and 1 for one value.
        return array.to_pylist(), np.arange(len(array))
    coded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    count = len(coded.dictionary)
    indices = to_numpy(coded.indices.cast(pa.int64()), np.int64)
    if coded.indices.null_count:
        indices = np.where(to_flags(coded.indices.is_null()), count, indices)
    used = np.zeros(count + 1, bool)
    used[indices] = True
    if used[:count].all():
        return coded.dictionary.to_pylist() + [None] * int(used[count]), indices
    values = coded.dictionary.take(from_numpy(np.flatnonzero(used[:count]))).to_pylist()
    return values + [None] * int(used[count]), (np.cumsum(used) - 1)[indices]
