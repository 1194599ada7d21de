"""Run some of this folder's DuckDB queries in turn, and write the last one's rows as CSV.

python examples/recipes/query.py nginx traffic --set logs=access.log --out traffic.csv
"""

import argparse
import sys
from pathlib import Path

import duckdb


def query(*names: str, out: Path, tables: dict[str, object] | None = None, **variables: object) -> None:
    """The queries read `tables` by name, and `variables` with `getvariable`."""
    if out.exists():
        raise FileExistsError(f"{out} already exists")
    with duckdb.connect() as database:
        database.execute("SET TimeZone = 'UTC'")
        for name, table in (tables or {}).items():
            database.register(name, table)
        for name, value in variables.items():
            database.execute(f'SET VARIABLE "{name}" = ?', [str(value)])
        text = "\n".join(Path(__file__).with_name(f"{name}.sql").read_text() for name in names)
        database.sql(text).write_csv(str(out))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "queries", nargs=2, metavar="QUERY", help="one that reads a format, then one for a table"
    )
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE", help="the queries' variables")
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    try:
        query(*args.queries, out=args.out, tables=None, **dict(s.partition("=")[::2] for s in args.set))
    except (duckdb.Error, OSError) as error:
        sys.exit(str(error))
