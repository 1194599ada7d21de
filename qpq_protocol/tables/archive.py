"""Quick looks into a workbook's zip archive, for what openpyxl does not tell, or tells only after a long time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from posixpath import normpath
from xml.etree import ElementTree
from zipfile import ZipFile

_PIECE_BYTES = 4 << 20
_OVERLAP = 200
"""The bytes that one piece shares with the next, so that no short tag is lost between them."""
_FILLED_ROW = re.compile(rb"</(?<!></)(?:\w+:)?[vt]>.*?(?:row>|\Z)", re.DOTALL)
_FORMULA = re.compile(rb"f(?<=[<:]f)[ />]")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)["']""")


@dataclass
class Survey:
    """What a search through one sheet's XML found."""

    rows: int = 0
    """A lower bound on the rows that hold a value."""
    has_formulas: bool = False
    merged: set[str] = field(default_factory=set)
    """The ranges of merged cells, such as A2:A5."""


class Archive:
    """A workbook's files.

    Attributes:
        sheets: For each worksheet's title, its file.
        is_strict: Whether it was saved as Strict Open XML, in which openpyxl finds no sheet.
        is_uncalculated: Whether its writer left the formulas for a spreadsheet to calculate.
    """

    def __init__(self, files: ZipFile) -> None:
        self._files = files
        (path,) = self._links(PurePosixPath(), "officeDocument").values()
        book, links = self._xml(path), self._links(path, "worksheet")
        self.sheets = {
            sheet.attrib["name"]: links[link]
            for sheet in book.iterfind("{*}sheets/{*}sheet")
            for name, link in sheet.items()
            if name.endswith("}id") and link in links
        }
        self.is_strict = book.tag.startswith("{http://purl.oclc.org/")
        self.is_uncalculated = any(
            c.get("fullCalcOnLoad") in ("1", "true") for c in book.iterfind("{*}calcPr")
        )
        self._surveys: dict[str, Survey] = {}

    def survey(self, title: str) -> Survey:
        """Search a sheet, which takes a small part of the time that parsing it does."""
        if title not in self._surveys:
            found = self._surveys[title] = Survey()
            for piece, end in self._pieces(title):
                found.rows += max(len(_FILLED_ROW.findall(piece, end)) - 1, 0)  # One may span two pieces.
                found.has_formulas = found.has_formulas or bool(_FORMULA.search(piece))
                found.merged.update(cells.decode() for cells in _MERGED.findall(piece))
        return self._surveys[title]

    def _pieces(self, title: str) -> Iterator[tuple[bytes, int]]:
        """A sheet's XML in pieces, each with the number of bytes that it repeats from the last."""
        with self._files.open(str(self.sheets[title])) as stream:
            last = b""
            while piece := stream.read(_PIECE_BYTES):
                yield last + piece, len(last)
                last = (last + piece)[-_OVERLAP:]

    def _links(self, owner: PurePosixPath, kind: str) -> dict[str, PurePosixPath]:
        """The files of one kind that a file refers to, by the id of the reference."""
        return {
            link.attrib["Id"]: PurePosixPath(normpath(owner.parent / link.attrib["Target"]).lstrip("/"))
            for link in self._xml(owner.parent / "_rels" / f"{owner.name}.rels")
            if link.attrib["Type"].endswith(f"/{kind}")
        }

    def _xml(self, path: PurePosixPath) -> ElementTree.Element:
        return ElementTree.fromstring(self._files.read(str(path)))
