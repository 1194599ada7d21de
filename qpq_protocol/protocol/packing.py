"""Packed arrays, as blocks.proto defines them. Readers return None for anything malformed."""

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.market.model import UNIT

_Bytes = NDArray[np.uint8]
_LARGEST = (1 << 31) - 1
_NO_ROWS = np.zeros(0, np.int32)


def pack_varints(values: Indices) -> bytes:
    return _write(_indices(values), _NO_ROWS).tobytes()


def pack_steps(values: Indices, offsets: Indices | None = None) -> bytes:
    """Pack values that ascend, as steps that start afresh at each of the offsets."""
    return _write(_indices(values), _indices(_one_row(len(values)) if offsets is None else offsets)).tobytes()


def pack_doubles(values: Floats) -> bytes:
    return np.asarray(values, "<f8").tobytes()


def pack_units(probabilities: Floats) -> bytes:
    """Pack probabilities, each as three bytes: its number of units, less one."""
    units = (np.rint(probabilities * UNIT) - 1).astype("<u4")
    return units.view(np.uint8).reshape(-1, 4)[:, :3].tobytes()


def unpack_units(data: bytes, positions: Indices, offsets: Indices) -> tuple[Floats, Floats]:
    """The probabilities at ascending positions below `offsets[-1]`, and each row's sum, which is exact."""
    probabilities, sums = np.empty(len(positions)), np.zeros(len(offsets) - 1)
    _read_units(np.frombuffer(data, np.uint8), positions, offsets, probabilities, sums)
    return probabilities, sums


def unpack_varints(data: bytes, count: int) -> Indices | None:
    return _unpack(data, count, _NO_ROWS)


def unpack_steps(data: bytes, count: int, offsets: Indices | None = None) -> Indices | None:
    return _unpack(data, count, _one_row(count) if offsets is None else offsets)


def unpack_doubles(data: bytes, count: int) -> Floats | None:
    return np.frombuffer(data, "<f8").astype(np.float64) if len(data) == 8 * count else None


def _indices(values: Indices) -> Indices:
    return np.require(values, np.int32, ["C", "W"])


def _one_row(count: int) -> Indices:
    return np.array([0, count], np.int32)


def _unpack(data: bytes, count: int, offsets: Indices) -> Indices | None:
    if count > len(data):
        return None
    values = np.empty(count, np.int32)
    return values if _read(np.frombuffer(data, np.uint8), offsets, values) else None


@kernel
def _write(values: Indices, offsets: Indices) -> _Bytes:
    """LEB128 of each value or, where there are offsets, of `value - previous - 1` within each row."""
    out = np.empty(5 * len(values), np.uint8)
    end = row = least = 0
    for index in range(len(values)):
        while row < len(offsets) and offsets[row] <= index:
            row += 1
            least = 0
        rest = values[index] - least
        if len(offsets):
            least = values[index] + 1
        while rest >= 128:
            out[end] = (rest & 127) | 128
            rest >>= 7
            end += 1
        out[end] = rest
        end += 1
    return out[:end]


@kernel
def _read(data: _Bytes, offsets: Indices, values: Indices) -> bool:
    """The inverse of `_write`. False unless the data holds exactly that many values, each below 2^31."""
    at = row = least = 0
    for index in range(len(values)):
        while row < len(offsets) and offsets[row] <= index:
            row += 1
            least = 0
        value = least
        shift = 0
        while True:
            if at == len(data) or shift > 28:
                return False
            byte = np.int64(data[at])
            at += 1
            value += (byte & 127) << shift  # type: ignore[assignment]
            shift += 7
            if byte < 128:
                break
        if value > _LARGEST:
            return False
        values[index] = value
        if len(offsets):
            least = value + 1
    return at == len(data)


@kernel
def _read_units(
    data: _Bytes, positions: Indices, offsets: Indices, probabilities: Floats, sums: Floats
) -> None:
    row = 0
    for index in range(min(len(positions), len(data) // 3)):
        while row < len(sums) - 1 and offsets[row + 1] <= positions[index]:
            row += 1
        low, middle, high = (
            np.int64(data[3 * index]),
            np.int64(data[3 * index + 1]),
            np.int64(data[3 * index + 2]),
        )
        probabilities[index] = (1 + low + (middle << 8) + (high << 16)) / UNIT
        sums[row] += probabilities[index]
