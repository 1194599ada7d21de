"""Measures as a table for the terminal."""

from collections.abc import Iterable, Sequence

from qpq_protocol.cli.output import say
from qpq_protocol.experiments.measures import Measures

_HEADER = ("Provider", "CDN", "Total", "Hit rate", "Quality", "Worst user")


def show_measures(rows: Iterable[tuple[str, Measures]], varied: str = "Discount") -> None:
    lines: list[Sequence[str]] = [("", varied, *_HEADER, "")]
    for label, row in rows:
        gains = (_percent(gain, "+") for gain in (row.cp_gain, row.cdn_gain, row.total_gain))
        others = map(_percent, (row.hit_rate, row.quality, row.worst_quality))
        lines.append((label, _percent(row.discount), *gains, *others, "no deal" if row.no_deal else ""))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for label, *cells in lines:
        say("  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())


def _percent(value: float | None, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}z.1%}"
