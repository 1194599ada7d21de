"""A stray quotation mark never swallows rows, and a cell on several lines is still a cell."""

import csv
import random

import pytest

from qpq_protocol.errors import InputError
from qpq_protocol.market.schema import ITEMS, PLACEMENT
from qpq_protocol.tables.reader import read_table

TITLES = ["plain", '"open', 'shut"', '12" disc', '"12\\""', '"a, b"', '"a \\"b\\", c"', '"', '""', '"C:\\"']


@pytest.mark.parametrize(("table", "other"), [(ITEMS, "size"), (PLACEMENT, "cache")])
def test_whatever_marks_an_unused_column_holds_every_row_is_read_or_a_row_is_named(table, other, tmp_path):
    chance, path, outcomes = random.Random(0), tmp_path / "table.csv", set()
    for _ in range(300):
        delimiter, place, end = (
            chance.choice(",\t;"),
            chance.randrange(3),
            chance.choice(["\n", "\r\n", "\r"]),
        )
        rows = [["item", other], *([f"i{n}", "2"] for n in range(4))]
        for row, title in zip(rows, ["title", *chance.choices(TITLES, k=4)], strict=True):
            row.insert(place, title)
        path.write_bytes("".join(delimiter.join(row) + end for row in rows).encode())
        try:
            assert read_table(path, table).names("item") == ["i0", "i1", "i2", "i3"], path.read_bytes()
            outcomes.add("read")
        except InputError as error:
            assert ", row " in str(error)
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("text", "row"),
    [('item,size,title\na,1,x\nb,1,"Cut\nc,1,12"\n', 3), ('item,size,"title\na,1,12"\nb,1,x\n', 1)],
)
def test_the_refusal_names_the_row_that_opens_the_quote(text, row, tmp_path):
    (tmp_path / "items.csv").write_text(text)
    with pytest.raises(InputError, match=f"row {row}: a quotation mark opens a cell that would swallow"):
        read_table(tmp_path / "items.csv", ITEMS)


def test_sparks_backslashes_are_understood(tmp_path):
    (tmp_path / "items.csv").write_text('item,size\n"12\\"",1\n"say \\"a, b\\"",2\n"C:\\",3\n')
    assert read_table(tmp_path / "items.csv", ITEMS).names("item") == ['12"', 'say "a, b"', "C:\\"]


def test_prose_on_several_lines_is_one_cell(tmp_path):
    prose = 'A film.\nIn 1999, a man, a plan, and a "canal".\n\nBy Ann, Bob, and Cy'
    with (tmp_path / "items.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("item", "size", "plot"), ("a", 1, prose), ("b", 2, prose)])
    assert read_table(tmp_path / "items.csv", ITEMS)["size"].tolist() == [1, 2]
