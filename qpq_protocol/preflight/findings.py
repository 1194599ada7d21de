"""What a check has found so far."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.tables.reading import Reading


@dataclass
class Findings:
    """Everything that a check has to tell, by how much it matters."""

    problems: list[str] = field(default_factory=list)
    """Each would stop a negotiation."""
    warnings: list[str] = field(default_factory=list)
    """Each is allowed, but is more often a mistake than not."""
    facts: dict[str, str] = field(default_factory=dict)
    """What was read, for its owner to recognise."""
    unchecked: list[str] = field(default_factory=list)

    def note_reading(self, reading: Reading) -> None:
        """Say what was read and from where, and warn of what was not."""
        self.facts |= {f"{table.name} table": str(table) for table in reading.tables}
        for note in reading.notes:
            if note.startswith("By default, "):  # A default is often meant, so it is no warning.
                self.facts["defaults"] = note.removeprefix("By default, ")
            else:
                self.warnings.append(note)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note an `InputError` that ends the block, and go on."""
        try:
            yield
        except InputError as error:
            self.problems += [problem for problem in error.problems if problem not in self.problems]


def some(names: Sequence[str]) -> str:
    """The first few of some ids."""
    shown = ", ".join(map(quoted, names[:3]))
    return f"{shown} and {len(names) - 3:,} more" if len(names) > 3 else shown
