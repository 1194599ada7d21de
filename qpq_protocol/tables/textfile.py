"""A text file of any usual encoding, plain or compressed with gzip or zstd, as pieces of UTF-8."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from qpq_protocol.errors import InputError
from qpq_protocol.tables.batch import Bound

PIECE_BYTES = 4 << 20
MAX_EXPANSION = 200
"""How many times its size a file may unpack to. Real tables reach 3 to 20, and a gzip bomb about 1,000."""
SPARE_BYTES = 16 << 20
"""What the files of one table may unpack to beyond that."""

_SPARE_LINES = 1 << 16
"""The lines allowed beyond the limit on rows, for titles and breaks inside cells. Rows are counted later."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1": "Parquet",
    b"ARROW1": "an Arrow file",
    b"Obj\x01": "Avro",
    b"ORC\n": "ORC",
    b"\xfd7zXZ": "compressed with xz",
    b"\x04\x22\x4d\x18": "compressed with LZ4",
    **{b"BZh%d1AY" % level: "compressed with bzip2" for level in range(1, 10)},
}
_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x50\x2a\x4d\x18": "zstd"}
_UTF8_LETTER = re.compile(
    rb"[\xc3-\xc5][\x80-\xbf]|[\xd0\xd1][\x80-\xbf][\xd0\xd1]|\xe2[\x80\x82][\x80-\xbf]"
)


class TextFile:
    """A text file, which yields pieces of UTF-8.

    Opening makes one quick pass, which settles the encoding and refuses a file that is far too long. The count
    of `lines` starts from `lines_before`, those of the table's earlier parts.
    """

    def __init__(
        self, path: Path, limit: Bound, spare_bytes: int = SPARE_BYTES, lines_before: int = 0
    ) -> None:
        self._path, self._spare_bytes = path, spare_bytes
        self._encoding = ""
        self.guessed_encoding = False
        check = codecs.getincrementaldecoder("utf-8")()
        self.lines = lines_before
        has_utf8 = False
        for piece in self._raw():
            self._encoding = self._encoding or self._declared_encoding(piece)
            self.lines += _filled_lines(piece)
            limit.check(
                f"{path}, with the parts before it," if lines_before else path, self.lines - _SPARE_LINES
            )
            if self._encoding == "utf-8" and not (piece.isascii() and not check.getstate()[0]):
                has_utf8 = has_utf8 or bool(_UTF8_LETTER.search(piece))
                try:
                    check.decode(piece)
                except UnicodeDecodeError:
                    self.guessed_encoding = True
        if (self.guessed_encoding or check.getstate()[0]) and not has_utf8:
            self._encoding, self.guessed_encoding = "cp1252", True

    def __iter__(self) -> Iterator[bytes]:
        if not self._encoding:
            return
        decoder = codecs.getincrementaldecoder(self._encoding)(
            "replace" if self._encoding == "cp1252" else "strict"
        )
        line = 1
        try:
            for piece in self._raw():
                text = decoder.decode(piece).encode()
                line += text.count(b"\n")
                yield text
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            line += error.object[: error.start].count(b"\n")
            raise InputError(
                f"{self._path}, line {line}: the text is damaged, or mixes encodings: save it as UTF-8"
            ) from None

    def _declared_encoding(self, start: bytes) -> str:
        for magic, what in _NOT_TEXT.items():
            if start.startswith(magic):
                raise InputError(f"{self._path} is {what}, not text: save it as CSV, or correct its name")
        for mark, encoding in _MARKS.items():
            if start.startswith(mark):
                return encoding
        even, odd = start[0:64:2].count(0), start[1:64:2].count(0)
        if max(even, odd) > len(start[:64]) // 4:
            return "utf-16-be" if even > odd else "utf-16-le"
        return "utf-8"

    def _raw(self) -> Iterator[bytes]:
        with self._path.open("rb") as file:
            codec = next((name for magic, name in _CODECS.items() if file.peek(4).startswith(magic)), None)
            if not codec:
                yield from iter(lambda: file.read(PIECE_BYTES), b"")
                return
            size = 0
            try:
                with (
                    gzip.GzipFile(fileobj=_ShortReads(file))
                    if codec == "gzip"
                    else pa.CompressedInputStream(file, codec)
                ) as stream:
                    while piece := stream.read(PIECE_BYTES):
                        size += len(piece)
                        if size > self._spare_bytes + MAX_EXPANSION * file.tell():
                            raise InputError(
                                f"{self._path} expands more than {MAX_EXPANSION} times, the limit for {codec}: "
                                "unpack it first if it is a real table"
                            )
                        yield piece
            except (EOFError, zlib.error, OSError) as error:
                raise InputError(f"{self._path} is a damaged {codec} file: {error}") from None


class _ShortReads:
    """A file that is read 8 kB at a time, so that its position tells what gzip, which reads ahead, has unpacked."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def read(self, size: int, /) -> bytes:
        return self._file.read(min(size, 1 << 13))

    def seek(self, offset: int, /) -> int:
        return self._file.seek(offset)


def _filled_lines(piece: bytes) -> int:
    """About the number of lines that are long enough to be rows."""
    ends = np.flatnonzero(np.frombuffer(piece, np.uint8) == ord("\n" if b"\n" in piece else "\r"))
    return int(np.count_nonzero(np.diff(ends) > 4))
