"""Tables as people save them load as the clean ones do."""

import gzip
import re
import unicodedata
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qpq_protocol.errors import InputError
from qpq_protocol.market import schema
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.tables import textfile
from qpq_protocol.tables.reader import read_table
from tests.market.sample import CP, contents, write


def _header(change):
    return lambda text: change(text.split("\n")[0]) + text[text.index("\n") :]


def _cells(change):
    return lambda text: "".join(",".join(change(line.split(","))) + "\n" for line in text.splitlines())


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "gzip": lambda text: gzip.compress(text.encode()),
    "semicolons": lambda text: "sep=;\n" + text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": _cells(lambda cells: [f'"{cell.replace(".", ",")}"' for cell in cells]),
    "grouped digits": lambda text: text.replace("1757", '"1,757"').replace("12500.5", '"12,500.5"'),
    "grouped with points": lambda t: t.replace(",", ";").replace(".", ",").replace("1757", "1.757"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no last line break": str.rstrip,
    "blank rows": lambda text: text.replace("\n", "\n\n  \n,,\n"),
    "title": lambda text: 'Export by user; "March", final\n\n' + text,
    "header spelling": _header(lambda header: header.title().replace("_", " ")),
    "padding": _cells(lambda cells: [f" {cell}\xa0" for cell in cells]),
    "column order": _cells(reversed),
    "extra columns": _cells(lambda cells: ['"a ""note""\non two lines"', *cells, '12" disc', ""]),
    "words for flags": lambda t: re.sub(r"(\.\d+,[\d.]+),0\n", r"\1,no\n", t.replace("85,1", "85,TRUE")),
    "slots with a point": lambda text: text.replace("0.828,2,", "0.828,2.0,"),
    "currency": lambda text: text.replace(",0.225", ",$0.225").replace("-0.05", "($0.05)"),
    "only percentages": lambda text: text.replace("0.828", "82.8%").replace("0.6", "60%"),
    "percentages": lambda text: text.replace("0.828", "82.8%").replace("0.85", "85 %"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_loads_as_the_clean_table(form, tmp_path):
    varied = {name: FORMS[form](text) for name, text in CP.items()}
    assert varied != CP
    clean = ContentProvider.load(write(tmp_path / "clean", CP))
    assert contents(ContentProvider.load(write(tmp_path / "varied", varied))) == contents(clean)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_rows_and_their_numbers_survive_any_cut_between_pieces(encoding, tmp_path, monkeypatch):
    rows = "".join(f'"é\r\n""{n}",{n}\r\n\r\nplain {n}",{n}\r\n' for n in range(30))
    write(tmp_path, {"caches": f"cache,capacity\r\n{rows}".encode(encoding)})
    for size in range(40, 60):
        monkeypatch.setattr(textfile, "PIECE_BYTES", size)
        read = read_table(tmp_path / "caches.csv", schema.CACHES)
        assert read.names("cache") == [name for n in range(30) for name in (f'é\r\n"{n}', f'plain {n}"')]
        assert read.where(59).endswith("row 91")


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (",", ["1.234"], [1.234]),
        (";", ["1.234", "0.5"], [1.234, 0.5]),
        (";", ["1.234", "0,5"], [1234, 0.5]),
        ("\t", ["1,234", "0,5"], [1.234, 0.5]),
        ("\t", ["1,234", "0.5"], [1234, 0.5]),
        (
            ";",
            ["1.234,5 €", "1 234,5 €", "1'234.5", "1,23,456.5", "1,5E-3"],
            [*[1234.5] * 3, 123456.5, 0.0015],
        ),
        (";", ["0,5 €", "2", "1,25€"], [0.5, 2, 1.25]),
        (";", ["1.234"], "fraction or thousands"),
        (",", ['"1,234"'], "fraction or thousands"),
        (";", ["1,234", "0,5", "0.5"], "fraction or thousands"),
        (",", ["$1", "€1"], "another currency"),
        (",", ["1$2"], "is not a number"),
        (",", ["5%"], "is not a number"),
        (",", ["0.5¹"], "is not a number"),
        (";", ["1,2,3"], "is not a number"),
    ],
)
def test_a_number_is_read_in_its_tables_notation_or_refused(delimiter, cells, expected, tmp_path):
    rows = [("zone", "cache", "cost"), *(("z", "c", cell) for cell in cells)]
    path = write(tmp_path, {"links": "\n".join(map(delimiter.join, rows))}) / "links.csv"
    if isinstance(expected, str):
        with pytest.raises(InputError, match=rf"row \d, column cost: .*{expected}"):
            read_table(path, schema.LINKS)
    else:
        assert read_table(path, schema.LINKS)["cost"].tolist() == expected


@pytest.mark.parametrize(
    "ids", [[7, 12], [7.0, 12.0], [b"7", b"12"], [Decimal(7), Decimal("12.0")], ["7", "12"]]
)
def test_ids_that_parquet_stores_as_numbers_match_text(ids, tmp_path):
    write(tmp_path, {"users": "user,follow_rate,slots\n12,1,1\n7,1,1\n"})
    parts = tmp_path / "candidates.parquet"
    parts.mkdir()
    (parts / "_SUCCESS").touch()
    for number, name in enumerate(ids):
        rows = {"User": [name], "item": [name], "revenue": [Decimal("0.3")], "tags": [["extra"]]}
        pq.write_table(pa.table(rows), parts / f"part-{number}.parquet")
    provider = ContentProvider.load(tmp_path)
    assert provider.catalogue.items == provider.blocks[0].user_ids == ("12", "7")
    assert provider.blocks[0].revenue.tolist() == [0.3, 0.3]


def test_a_guess_and_a_column_that_is_nearly_known_are_noted(tmp_path):
    write(tmp_path, CP, users=CP["users"].replace("weight", "wieght").encode("cp1252"))
    guess, near, _ = ContentProvider.load(tmp_path).reading.notes
    assert "read as Windows-1252" in guess
    assert "'wieght' is ignored; did you mean weight?" in near
