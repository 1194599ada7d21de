"""A node's private files: its own result, and what opens its commitments."""

import json
import math
from datetime import datetime
from pathlib import Path
from typing import Any

from qpq_protocol._util.files import read_small, write_new
from qpq_protocol._util.folder import EFFECTS, RANKER, RESULT
from qpq_protocol.audit import records
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role
from qpq_protocol.market.ranking.ranker import Ranker
from qpq_protocol.outcome import Gains, Outcome

_VERSION = 1


def save_private(path: Path, fields: dict[str, Any]) -> None:
    """Write a JSON file that only its owner can read. The format of `NAME.json` is called `qpq-NAME`."""
    document = {"format": f"qpq-{path.stem}", "version": _VERSION, **fields}
    write_new(path, json.dumps(document, indent=2, allow_nan=False).encode() + b"\n", private=True)


def load_private(path: Path, name: str) -> dict[str, Any]:
    """Read a file that was saved under `name`, whatever it is called now."""
    try:
        document = records.parse_object(read_small(path, "the file"))
        records.check_format(document, f"qpq-{Path(name).stem}", _VERSION)
    except records.Malformed as error:
        raise InputError(f"{path}: {error}") from None
    return document


def save_result(folder: Path, role: Role, outcome: Outcome) -> None:
    """Write a node's outcome. `confirmed` is left out, since the result is written before anybody signs."""
    fields = {name: value for name, value in outcome.as_json().items() if name != "confirmed"}
    save_private(folder / RESULT, {"role": role, **fields})


def save_effects(folder: Path, outcome: Outcome, effects: object) -> None:
    save_private(folder / EFFECTS, {"negotiation_id": outcome.negotiation_id, "effects": effects})


def load_result(folder: Path, *, with_policy: bool = False, with_ranker: bool = False) -> Outcome:
    from qpq_protocol.market.policy import Policy  # Only now, since the table reader is slow to import.

    document = load_private(folder / RESULT, RESULT)
    policy = Policy.load(folder) if with_policy else None
    ranker = Ranker.load(folder) if with_ranker and (folder / RANKER).exists() else None
    plain = (
        "status",
        "reason",
        "converged",
        "rounds",
        "gap",
        "discount",
        "negotiation_id",
        "noisy",
    )
    try:
        fields = {name: document[name] for name in plain}
        fields |= {name: Gains(**document[name]) for name in ("gains", "money", "baseline_utility")}
        fields["details"] = {k: math.nan if v is None else v for k, v in document["details"].items()}
        # Results from before 0.3.0 lack these.
        fields |= {name: document.get(name) for name in ("savings_share", "method")}
        for name in ("valid_from", "valid_until"):
            fields[name] = document[name] and datetime.fromisoformat(document[name])
        return Outcome(**fields, notes=tuple(document["notes"]), policy=policy, ranker=ranker)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / RESULT} is damaged: {error!r}") from None
