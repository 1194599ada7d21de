"""What several sections of the page share."""

import math
from collections.abc import Iterable, Sequence

from qpq_protocol.report.markup import Content, Markup, tag

PRIVATE = tag("span.private", "private")
PARTIES = ("Provider", "CDN")


def section(title: str, lead: Content, *content: Content, private: bool = False) -> Markup:
    return tag("section", tag("h2", title, PRIVATE if private else None), tag("p.lead", lead), content)


def table(style: str, header: Sequence[str], rows: Iterable[Sequence[Content]]) -> Markup:
    """The first cell of each row names it."""
    head = tag("thead", tag("tr", (tag("th", text, scope="col") for text in header))) if header else None
    body = (tag("tr", tag("th", name, scope="row"), (tag("td", c) for c in cells)) for name, *cells in rows)
    return tag(f"table.{style}", head, tag("tbody", body))


def figure(value: float, *, like: float | None = None, signed: bool = False, decimals: int = 2) -> str:
    """With the decimals that suit `like`, so that a column lines up. A small figure gets three digits."""
    size = abs(value if like is None else like)
    if size > 0:
        decimals = min(max(decimals, 2 - math.floor(math.log10(size))), 12)
    sign = "+" if signed and round(value, decimals) else ""
    return f"{value:{sign}z,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def percent(share: float, *, signed: bool = False) -> str:
    """With one decimal, or as many as show its first digit, down to a millionth."""
    return figure(100 * share, like=10_000 * round(share, 6), signed=signed, decimals=1) + "%"
