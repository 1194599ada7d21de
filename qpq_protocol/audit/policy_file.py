"""Checking policy.csv against the signed digest, a batch of rows at a time, whatever its size."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.limits import Limits
from qpq_protocol.market.model import UNIT
from qpq_protocol.market.schema import POLICY
from qpq_protocol.protocol.envelope import policy_commitment
from qpq_protocol.protocol.policy_digest import Entries, PolicyHash
from qpq_protocol.tables.batch import Bound
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import TableRows, convert
from qpq_protocol.tables.sources import read_file

# Only one batch is held, so no number of rows is too many.
_NO_BOUND = Bound(Limits(max_candidates=sys.maxsize), POLICY.limit)


def check_policy_file(path: Path, signed: bytes, salt: bytes | None = None) -> None:
    """Raise `VerificationError` unless the file holds the policy that was signed.

    With a `salt`, what was signed is a commitment to the exact policy, and not the digest of a rounded one.

    The rows must be in the order in which they were written, since the digest numbers the users.
    """
    wrong = VerificationError(f"{path} is not the policy that was signed, or its rows are in another order")
    digest, last = PolicyHash(exact=salt is not None), None
    for rows in _batches(path):
        users, probabilities = rows["user"], rows["probability"]
        # The digest is over whole units, so it would not notice a change smaller than one.
        if salt is None and np.any(probabilities * UNIT % 1):
            raise wrong
        names = rows.names("user")
        if names[users[0]] == last:
            digest.users -= 1
        digest.add(rows.names("item"), Entries(len(names), users, rows["item"], probabilities))
        last = names[users[-1]]
    if (digest.digest() if salt is None else policy_commitment(salt, digest.digest())) != signed:
        raise wrong


def _batches(path: Path) -> Iterator[TableRows]:
    problems = Problems()
    try:
        for batch in read_file(path, POLICY, _NO_BOUND, problems):
            rows = convert([batch], str(path), POLICY, _NO_BOUND, problems)
            problems.check()
            if rows.count:
                yield rows
    except InputError as error:
        raise VerificationError(str(error)) from None
