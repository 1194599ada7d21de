"""A small market as text, and ways to vary it and to compare what it loads as."""

import pytest

from qpq_protocol.errors import InputError
from qpq_protocol.market.provider import ContentProvider

CP = {
    "candidates": """user,item,revenue,relevance,baseline
José,Amélie,0.225,0.85,1
José,007,1.125,0.5,0
José,1e5,1234.5,0.125,1
NA,1e5,0.2,0.75,0
NA,Amélie,-0.05,0.25,1
""",
    "users": """user,zone,follow_rate,slots,weight,min_relevance
NA,Zürich,0.6,1,1757,
José,metro,0.828,2,12500.5,0.4
""",
    "items": "item,size,popularity\nAmélie,1.25,3\n007,2.125,1\n1e5,0.5,0\nunlisted,4,4\n",
}
CDN = {
    "links": "zone,cache,cost\nmetro,far,0.02\nmetro,near,0.01\nmetro,origin,0.05\n*,origin,0.06\n",
    "placement": "cache,item\nnear,007\nfar,007\nfar,Amélie\nfar,elsewhere\n",
    "caches": "cache,capacity\nnear,3\nfar,8\n",
}
HOSTILE = [
    "=cmd()",
    "+1",
    "-2+3",
    "@x",
    "\uff1d1",
    "<script>",
    "../up",
    'say "hi"',
    "a,b",
    "a;=cmd()",
    'a;"=1',
    "two\nlines",
    "\r=1",
    "\t=1",
    "\x1b[2Jx",
    "\x9b1m",
    "\u202egnp",
    " padded ",
    "'=cmd()",
    "''+1",
    "'71",
    "'%0A",
    "100%",
    "\x00",
]


def write(folder, tables, **changed):
    folder.mkdir(exist_ok=True)
    for name, content in (tables | changed).items():
        if content is not None:
            (folder / f"{name}.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def contents(provider):
    """Everything that a provider holds, as plain values, but for the record of where it came from."""

    def plain(value):
        if hasattr(value, "__dataclass_fields__"):
            return {
                name: plain(getattr(value, name)) for name in value.__dataclass_fields__ if name != "reading"
            }
        if hasattr(value, "dtype"):
            return str(value.dtype), value.tolist()
        return [plain(part) for part in value] if isinstance(value, list | tuple) else value

    return plain(provider)


def refusal(folder, party=ContentProvider, **options):
    with pytest.raises(InputError) as caught:
        party.load(folder, **options)
    return str(caught.value).replace(f"{folder}/", "")
