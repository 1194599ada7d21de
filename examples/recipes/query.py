"""Run some of this folder's DuckDB queries in turn, and write the last one's rows as CSV.

python examples/recipes/query.py nginx deliveries --set logs=access.log --out deliveries.csv
"""

import argparse
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

FOLDER = Path(__file__).parent


def source(name: str) -> str:
    """A query's text. A line `.read FILE` stands for that file, as in DuckDB's shell."""
    text = (FOLDER / name).read_text("utf-8")
    return re.sub(r"(?m)^\.read (\S+)$", lambda line: source(line[1]), text)


def printable(text: str) -> str:
    """The text with its control characters escaped, since viewers write a part of every log."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def query(*names: str, out: Path, tables: dict[str, object] | None = None, **variables: object) -> list[str]:
    """Write the last query's rows to `out`, and return the lines of the report.

    The queries read `tables` by name, and `variables` with `getvariable`. They report by adding rows to the
    tables `notes` and `faults`. After a fault nothing is written, and the error holds the whole report.
    """
    if out.exists():
        raise FileExistsError(f"{out} already exists")
    if not out.parent.is_dir():
        raise FileNotFoundError(f"{out.parent} is not a folder")
    text = "\n".join(source(f"{name}.sql") for name in names)
    known = re.findall(r"(?:getvariable|setting|pairs|table_in)\('([^']+)'", text)
    report = [
        f"Warning: these queries have no setting {name}." for name in variables if name.lower() not in known
    ]
    with TemporaryDirectory(dir=out.parent, prefix=".") as scratch, duckdb.connect() as database:
        database.execute("SET TimeZone = 'UTC'; SET temp_directory = ?", [scratch])
        database.execute(source("shared/start.sql"))
        for name, table in (tables or {}).items():
            database.register(name, table)
        for name, value in variables.items():
            database.execute(f'SET VARIABLE "{name}" = ?', [str(value)])
        rows = database.sql(text)
        notes, faults = (
            [printable(line) for (line,) in database.table(name).fetchall()] for name in ("notes", "faults")
        )
        if faults:
            raise duckdb.Error("\n".join(report + notes + [f"Error: {fault}" for fault in faults]))
        rows.write_csv(str(draft := Path(scratch, out.name)))
        draft.rename(out)
    return report + notes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "queries", nargs="+", metavar="QUERY", help="usually one that reads a format, then one for a table"
    )
    parser.add_argument(
        "--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="the queries' settings"
    )
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    for name in args.queries:
        if not (FOLDER / f"{name}.sql").is_file():
            names = ", ".join(sorted(path.stem for path in FOLDER.glob("*.sql")))
            parser.error(f"there is no query {name}. There are: {names}")
    for setting in args.set:
        if not re.match(r"(?!out=|tables=)\w+=", setting):
            parser.error(
                f"{setting} is not a setting. Write NAME=VALUE, and put a pattern of files in quotes"
            )
    try:
        settings = dict(setting.split("=", 1) for setting in args.set)
        for line in query(*args.queries, out=args.out, tables=None, **settings):
            print(line, file=sys.stderr)
    except (duckdb.Error, OSError) as error:
        sys.exit("\n".join(map(printable, str(error).split("\n"))))
