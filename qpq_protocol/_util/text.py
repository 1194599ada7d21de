"""Putting counts, and text that somebody else wrote, into messages."""


def printable(text: str) -> str:
    """Spell out control characters other than the line break, so that a terminal obeys none of them."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def quoted(text: str, limit: int = 60) -> str:
    """An id or a cell for an error message: in quotes, on one line, and cut if it is long."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
