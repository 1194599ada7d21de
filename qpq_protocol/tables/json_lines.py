"""Reading JSON Lines: one object a line, whose keys are the columns.

PyArrow's reader is not used, since it takes ids that look like dates for times, and refuses a whole file for an
unused key whose type varies.
"""

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import pyarrow as pa

from qpq_protocol.errors import InputError
from qpq_protocol.tables.batch import Batch, RowNumbers
from qpq_protocol.tables.delimited import MAX_ROW_BYTES
from qpq_protocol.tables.frames import keys_of, to_arrow
from qpq_protocol.tables.schema import Table

_decode = json.JSONDecoder().raw_decode


def read_json_lines(pieces: Iterable[bytes], source: str, table: Table) -> Iterator[Batch]:
    """Read a row from each line, under that line's number. A key that a line leaves out is an empty cell."""
    first, rest = 1, b""
    for piece in chain(pieces, [b"\n"]):
        *lines, rest = (rest + piece).split(b"\n")
        records = {
            number: _record(line, source, number) for number, line in enumerate(lines, first) if line.strip()
        }
        first += len(lines)
        if len(rest) > MAX_ROW_BYTES:
            _record(rest, source, first)
        if records:
            yield _batch(list(records.values()), RowNumbers(source, _compact(list(records))), table)


def _compact(numbers: list[int]) -> range | list[int]:
    whole = range(numbers[0], numbers[-1] + 1)
    return whole if len(whole) == len(numbers) else numbers


def _record(line: bytes, source: str, number: int) -> dict[str, Any]:
    text = line.strip()
    if text.startswith(b"["):
        reason = "this is a JSON array: write one object a line, as `jq -c '.[]'` does"
    elif len(line) > MAX_ROW_BYTES:
        reason = f"over {MAX_ROW_BYTES:,} bytes, the limit for a row"
    else:
        try:
            record, end = _decode(decoded := text.decode())
            if isinstance(record, dict) and end == len(decoded):
                return record
        except (ValueError, RecursionError):
            pass
        reason = "the line is not one whole JSON object"
    raise InputError(f"{source}, row {number}: {reason}")


def _batch(records: list[dict[str, Any]], where: RowNumbers, table: Table) -> Batch:
    labels = keys_of(records)
    header = table.match(labels, where(0))
    columns = {column.name: pa.nulls(len(records)) for column in table.columns}
    for name, position in header.positions.items():
        label = labels[position]
        columns[name] = to_arrow([record.get(label) for record in records], f"{where.source}, column {name}")
    return Batch(columns, where, header=header)
