"""Plots as inline SVG, which take their colours from the page's style sheet."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from qpq_protocol.report.markup import Markup, tag

_WIDTH, _HEIGHT = 460, 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 448, 16, 164
_MOST_DECADES, _MOST_DOTS = 12, 60

_Scale = Callable[[float], float]


def by_round(label: str, series: Mapping[str, Sequence[float]], target: float | None = None) -> Markup:
    """A chart of values from round 1 on, on a log scale. Infinite ones are left out, and the least sit on the floor."""
    rounds = max(map(len, series.values()))
    shown = [v for values in (*series.values(), [target or 0]) for v in values if 0 < v < math.inf] or [1.0]
    high = math.ceil(math.log10(max(shown)))
    low = min(max(math.floor(math.log10(min(shown))), high - _MOST_DECADES), high - 1)

    def x(round_: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (round_ - 0.5) / rounds

    def y(exponent: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * (max(exponent, low) - low) / (high - low)

    parts = list(_axes(rounds, range(high, low - 1, -math.ceil((high - low) / 6)), x, y))
    if target:
        level = y(math.log10(target))
        parts.append(tag("line.target", x1=_LEFT, x2=_RIGHT, y1=level, y2=level))
        parts.append(tag("text.left", "tolerance", x=_LEFT + 4, y=level - 5))
    for index, (name, values) in enumerate(series.items()):
        points = [
            (x(round_), y(math.log10(value) if value > 0 else low), f"Round {round_}: {name} {value:.3g}")
            for round_, value in enumerate(values, start=1)
            if math.isfinite(value)
        ]
        line = tag("polyline", points=" ".join(f"{across:.1f},{up:.1f}" for across, up, _ in points))
        dots = [tag("circle", tag("title", text), cx=across, cy=up, r=3.2) for across, up, text in points]
        parts.append(tag(f"g.series.s{index}", line, dots if len(dots) <= _MOST_DOTS else None))
    legend = tag("p.legend", (tag(f"span.s{index}", name) for index, name in enumerate(series)))
    return tag(
        "div", tag("svg", parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=label), legend
    )


def bars(before: float, after: float, most: float) -> Markup:
    """Two thin bars, on a scale that ends at `most`."""
    lengths = (100 * min(max(value / most, 0), 1) if most > 0 else 0 for value in (before, after))
    shapes = (
        tag(f"rect.{name}", y=top, width=f"{length:.1f}%", height=6, rx=2)
        for name, top, length in zip(("before", "after"), (0, 8), lengths, strict=True)
    )
    return tag("svg.bars", shapes, aria_hidden="true")


def _axes(rounds: int, exponents: range, x: _Scale, y: _Scale) -> Iterator[Markup]:
    for exponent in exponents:
        yield tag("line.grid", x1=_LEFT, x2=_RIGHT, y1=y(exponent), y2=y(exponent))
        text = f"{10.0**exponent:g}" if -3 <= exponent <= 3 else f"1e{exponent}"
        yield tag("text.right", text, x=_LEFT - 8, y=y(exponent) + 4)
    step = next(s for power in range(12) for m in (1, 2, 5) if rounds <= 10 * (s := m * 10**power))
    for round_ in range(step, rounds + 1, step):
        yield tag("text", str(round_), x=x(round_), y=_BOTTOM + 18)
    yield tag("text.right", "round", x=_LEFT - 8, y=_BOTTOM + 18)
