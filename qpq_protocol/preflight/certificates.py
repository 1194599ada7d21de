"""Likely mistakes in an identity, and in whom it trusts."""

import os
import stat
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from qpq_protocol._util.files import read_small
from qpq_protocol._util.text import quoted
from qpq_protocol.market.findings import Findings
from qpq_protocol.pki.chain import CertificateError, as_ascii, read_pem
from qpq_protocol.pki.identity import Identity, identity_files
from qpq_protocol.pki.issuers import why_only_a_pin
from qpq_protocol.pki.support import called
from qpq_protocol.pki.trust import Trust

_SOON = timedelta(days=30)


def check_identity(identity: Identity, folder: Path, listening: bool | None, findings: Findings) -> None:
    """Add the faults of this side's identity. `listening` is None if it has not said which end it is."""
    chain, (certificate, key) = identity.chain, identity_files(folder)
    findings.facts["identity"] = f"{chain}, until {chain.expires:%F}"
    faults = {}
    for end in (True, False):
        try:
            chain.check_usage(listening=end)
        except CertificateError as error:
            faults[end] = str(error)
    if listening is None:
        listening = False in faults
        if len(faults) == 1:
            findings.warnings += faults.values()
    with findings.collecting():
        identity.check(listening=listening)
    if cause := why_only_a_pin(chain, listening=listening):
        findings.warnings.append(
            f"the partner must pin {certificate}, and cannot trust its CA instead: {cause}"
        )
    if timedelta(0) < chain.expires - datetime.now(UTC) < _SOON:
        findings.warnings.append(
            f"{certificate} expires on {chain.expires:%F %R} UTC: renew it, and tell the partner in time"
        )
    if os.name == "posix":
        _check_mode(key, findings)
    if _holds_key(certificate):
        findings.warnings.append(
            f"{certificate} also holds a private key: take it out before the partner gets this file"
        )


def check_trust(
    trust: Trust, files: Iterable[Path], whose: str, identity: Identity | None, findings: Findings
) -> None:
    accepted = [f"{pin}, until {pin.expires:%F}" for pin in trust.pins]
    accepted += [f"{quoted(name)}, if the CA has certified it" for name in trust.names]
    findings.facts[whose] = " or ".join(accepted)
    now, roots = datetime.now(UTC), read_pem(trust.roots)
    with findings.collecting():
        trust.check_usable()
        for root in roots:
            start, end = root.not_valid_before_utc, root.not_valid_after_utc
            which = f"the trusted certificate {called(root)}"
            if end - now < _SOON:
                verb = "expires" if now < end else "expired"
                findings.warnings.append(
                    f"{which} {verb} on {end:%F %R} UTC: ask the {whose} for its next one"
                )
            elif now < start:
                findings.warnings.append(f"{which} is not valid until {start:%F %R} UTC")
    if identity and trust.expects(identity.chain):
        findings.warnings.append(f"this side trusts its own certificate, where the {whose}'s is needed")
    findings.warnings += [
        f"{path} also holds a private key, which should never have left its owner"
        for path in files
        if _holds_key(path)
    ]


def _check_mode(key: Path, findings: Findings) -> None:
    """Warn if others can read the key. Its group may, if another user owns it, as with a mounted secret."""
    status = key.stat()
    is_own = os.geteuid() in (status.st_uid, 0)
    if status.st_mode & (stat.S_IROTH | stat.S_IRGRP * is_own):
        mode, better = stat.S_IMODE(status.st_mode), "600" if is_own else "440"
        findings.warnings.append(f"other users can read {key} (mode {mode:o}): give it the mode {better}")


def _holds_key(path: Path) -> bool:
    return b"PRIVATE KEY" in as_ascii(read_small(path, "the certificate"))
