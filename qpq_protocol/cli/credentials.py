"""The flags that name an identity and whom it trusts."""

import argparse
import os
from pathlib import Path
from typing import Any

from qpq_protocol.audit.signers import BY_ROLE, PARTIES
from qpq_protocol.errors import InputError
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.trust import Trust
from qpq_protocol.protocol.rules import NAMES


def add_identity(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--identity",
        type=Path,
        required=True,
        metavar="DIR",
        help="holds cert.pem and key.pem, or tls.crt and tls.key; a key's password goes in QPQ_KEY_PASSWORD",
    )


def add_trust(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--trust",
        type=Path,
        action="append",
        required=True,
        metavar="CERT.pem",
        help="the counterparty's certificate; repeatable",
    )
    add("--trust-name", action="append", metavar="NAME", help="the name to expect, if --trust gives a CA")


class _AppendByFlag(argparse.Action):
    """Keeps a list for each of an argument's flags, so that any one of them meets `required`."""

    def __call__(self, _: object, args: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        lists = getattr(args, self.dest) or {}
        setattr(args, self.dest, {**lists, flag: [*lists.get(flag, ()), value]})


def add_party_trust(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Add the flags that say whom to trust as each party, for a command that judges both."""
    add = parser.add_argument_group("who may sign").add_argument
    add(
        "--trust",
        *(f"--trust-{role}" for role in PARTIES),
        type=Path,
        action=_AppendByFlag,
        required=required,
        metavar="CERT.pem",
        help="the provider's certificate with --trust-cp and the CDN's with --trust-cdn; both are "
        "needed, and repeatable. A plain --trust covers both, and leaves the roles unchecked",
    )
    for flag in (*(f"--trust-{role}" for role in PARTIES), "--trust"):
        add(f"{flag}-name", action="append", metavar="NAME", help=f"the name to expect, if {flag} gives a CA")


def party_trust(args: argparse.Namespace) -> dict[str, Trust] | Trust:
    """What the flags of `add_party_trust` say, as the library takes it."""
    files = args.trust or {}
    names = {
        "--trust": args.trust_name,
        "--trust-cp": args.trust_cp_name,
        "--trust-cdn": args.trust_cdn_name,
    }
    for flag, given in names.items():
        if given and flag not in files:
            raise InputError(f"{flag}-name needs {flag}")
    trusts = {flag: Trust(*paths, names=names[flag] or ()) for flag, paths in files.items()}
    if "--trust" in trusts:
        if len(trusts) > 1:
            raise InputError(f"give either {BY_ROLE}, or --trust alone")
        return trusts["--trust"]
    for role in PARTIES:
        if f"--trust-{role}" not in trusts:
            raise InputError(f"--trust-{role} is missing: {NAMES[role]}'s certificate is needed too")
    return {role: trusts[f"--trust-{role}"] for role in PARTIES}


def optional_party_trust(args: argparse.Namespace) -> dict[str, Trust] | Trust | None:
    given = args.trust or args.trust_name or args.trust_cp_name or args.trust_cdn_name
    return party_trust(args) if given else None


def key_password() -> str | None:
    """The key's password, if any. It comes from the environment, since other users can read a command line."""
    return os.environ.get("QPQ_KEY_PASSWORD")


def identity(args: argparse.Namespace) -> Identity:
    return Identity.load(args.identity, password=key_password())


def trust(args: argparse.Namespace) -> Trust:
    return Trust(*args.trust, names=args.trust_name or ())


def mediator_trust(args: argparse.Namespace) -> Trust | None:
    return Trust(*args.trust_mediator, names=args.trust_mediator_name or ()) if args.trust_mediator else None
