"""What several sections of the page share."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.report.markup import Content, Markup, foreign, tag

PRIVATE = tag("span.private", "private")
PARTIES = ("Provider", "CDN")


def section(title: str, lead: Content, *content: Content, private: bool = False) -> Markup:
    return tag("section", tag("h2", title, PRIVATE if private else None), tag("p.lead", lead), content)


def table(style: str, header: Sequence[str], rows: Iterable[Sequence[Content]]) -> Markup:
    """An HTML table, in which the first cell of each row names it."""
    head = tag("thead", tag("tr", (tag("th", text, scope="col") for text in header))) if header else None
    body = (tag("tr", tag("th", name, scope="row"), (tag("td", c) for c in cells)) for name, *cells in rows)
    return tag(f"table.{style}", head, tag("tbody", body))


def decimals_for(like: float, least: int) -> int:
    """The decimals to show for a figure: at least `least`, and enough to give a small one three digits."""
    return min(max(least, 2 - math.floor(math.log10(abs(like)))), 12) if like else least


def yardstick(change: float, size: float) -> float:
    """The figure whose decimals suit a table of amounts of that size: its change, unless that is rounding error."""
    return max(abs(change), 1e-5 * size) if abs(change) > 1e-9 * size else size


def figure(value: float, *, like: float | None = None, signed: bool = False, decimals: int = 2) -> str:
    """A number as text, with the decimals that suit `like`, so that a column lines up."""
    decimals = decimals_for(value if like is None else like, decimals)
    sign = "+" if signed and round(value, decimals) else ""
    return f"{value:{sign}z,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def unit(currency: str | None) -> Content:
    """The words after an amount: the currency, or "in money"."""
    return [" ", foreign(currency)] if currency else " in money"


def price_per_gb(price: float, currency: str | None) -> str:
    return f"{price:.10g}{f' {currency}' if currency else ''} per GB"


def rounded_to_add_up(parts: Floats, total: float, decimals: int) -> Floats:
    """Round each part up or down, so that together they make the rounded total. The nearest go up first."""
    exact = parts * 10.0**decimals
    whole = np.floor(exact)
    missing = round(round(total, decimals) * 10.0**decimals - whole.sum())
    whole[np.argsort(whole - exact, kind="stable")[: max(missing, 0)]] += 1
    rounded: Floats = whole / 10.0**decimals
    return rounded


def percent(share: float, *, signed: bool = False) -> str:
    """A share as a percentage, with one decimal, or as many as show its first digit, down to a millionth."""
    return figure(100 * share, like=10_000 * round(share, 6), signed=signed, decimals=1) + "%"


def shortfall(gap: float) -> str:
    """The share of the best product of the gains that a deal with this gap may miss."""
    missed = -100 * math.expm1(-gap)
    return f"{missed:.2g}%" if missed < 10 else f"{missed:.0f}%"
