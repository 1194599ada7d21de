"""Building HTML and SVG in which text is escaped unless this module made it."""

import html
from collections.abc import Iterable
from typing import TypeAlias

from qpq_protocol._util.text import printable


class Markup(str):
    """Text that is already HTML, and is not escaped again."""


Content: TypeAlias = "str | Iterable[Content] | None"


def tag(selector: str, /, *children: Content, **attributes: str | float) -> Markup:
    """Make an element, as in `tag("p.note", text, aria_label=...)`.

    The selector and the attributes' names are never a user's.
    """
    name, *classes = selector.split(".")
    pairs = {"class": " ".join(classes), **attributes} if classes else attributes
    listed = "".join(f' {key.replace("_", "-")}="{_value(value)}"' for key, value in pairs.items())
    if name == "meta":
        return Markup(f"<meta{listed}>")
    return Markup(f"<{name}{listed}>{_joined(children)}</{name}>")


def foreign(text: str) -> Markup:
    """Somebody else's id or name, whose writing direction must not spread to the text around it."""
    return tag("bdi", text)


def _value(value: str | float) -> str:
    return _escaped(value) if isinstance(value, str) else f"{round(value, 1):g}"


def _joined(content: Content) -> str:
    if isinstance(content, str):
        return content if isinstance(content, Markup) else _escaped(content)
    return "".join(map(_joined, content or ()))


def _escaped(text: str) -> str:
    return html.escape(printable(text))
