"""Reading MovieLens ratings (GroupLens) in the layout of any release."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from qpq_protocol._util.files import StrPath
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.tables.batch import Batch, Bound
from qpq_protocol.tables.delimited import Layout, find_header, read_body
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import TableRows, convert
from qpq_protocol.tables.schema import Id, Number, Table
from qpq_protocol.tables.textfile import TextFile

STARS = 5
_RATINGS = Table(
    "ratings",
    "max_candidates",
    (Id("userId"), Id("movieId"), Number("rating", "from 0 to 5 stars", 0, STARS)),
)
_FILE_NAMES = ("ratings.csv", "ratings.dat", "u.data")
# The 100K release has tabs and the 1M release double colons. Neither has a header.
_FIRST_RATING = re.compile(rb'(?:^|(?<=\r))[ "]*\d+[ "]*(::|[\t,;])[ "]*\d+[ "]*\1[^\r\n]*', re.MULTILINE)


def read_ratings(path: StrPath) -> TableRows:
    """The columns userId, movieId and rating of a file, or of the one in a release's folder."""
    file = Path(path)
    file = next((file / name for name in _FILE_NAMES if (file / name).is_file()), file)
    if not file.is_file():
        raise InputError(f"there is no ratings file at {file}: name a release's {' or '.join(_FILE_NAMES)}")
    problems, limit = Problems(), Bound(Limits(), _RATINGS.limit)
    with problems.collecting():
        rows = convert(_batches(file, limit, problems), str(file), _RATINGS, limit, problems)
        rows.refuse_repeats(problems, "userId", "movieId")
    problems.check()
    if not rows.count:
        raise InputError(f"{file} has no ratings")
    return rows


def _batches(path: Path, limit: Bound, problems: Problems) -> Iterator[Batch]:
    text = TextFile(path, limit)
    pieces = iter(text)
    start = next(pieces, b"")
    layout = find_header(start, _RATINGS)
    first = _FIRST_RATING.search(start, 0, 1 << 16)
    if first and _RATINGS.recognised(layout.header) < len(_RATINGS.columns):
        above, delimiter = start[: first.start()], first[1].decode()
        if not any(delimiter.encode() in line.strip(b",;\t ") for line in above.splitlines()):
            # A double colon is two delimiters around an empty cell.
            names = delimiter.join(column.name for column in _RATINGS.columns).split(delimiter[0])
            names += [""] * (first[0].count(first[1][:1]) + 1 - len(names))
            layout = Layout(delimiter[0], names, len(above.splitlines()), len(above))
    rest = itertools.chain([start[layout.size :]], pieces)
    return read_body(rest, str(path), layout, _RATINGS, problems, guessed_encoding=text.guessed_encoding)
