"""What a check has found so far."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from qpq_protocol.errors import InputError

if TYPE_CHECKING:
    from qpq_protocol.tables.reading import Reading


@dataclass
class Findings:
    """Everything that a check has to tell, by how much it matters."""

    problems: list[str] = field(default_factory=list)
    """The faults that would stop a negotiation."""
    warnings: list[str] = field(default_factory=list)
    """What is allowed, but is more often a mistake than not."""
    facts: dict[str, str] = field(default_factory=dict)
    """What was read, for its owner to recognise."""
    unchecked: list[str] = field(default_factory=list)

    def note_reading(self, reading: "Reading") -> None:
        """Say what was read and from where, and warn of what was not."""
        self.facts |= {f"{table.name} table": str(table) for table in reading.tables}
        self.warnings += reading.warnings
        if reading.defaults:  # A default is often meant, so it is no warning.
            earlier = [self.facts["defaults"]] if "defaults" in self.facts else []
            self.facts["defaults"] = "; ".join([*earlier, *reading.defaults])

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note an `InputError` that ends the block, and go on."""
        try:
            yield
        except InputError as error:
            self.problems += [problem for problem in error.problems if problem not in self.problems]
