"""Check an audit log or a lone agreement offline, and policy.csv against it where there is one."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from qpq_protocol._util.amounts import amount
from qpq_protocol._util.folder import INPUTS_OPENING
from qpq_protocol.audit.openings import Opening
from qpq_protocol.audit.verify import Verified, kept_transcript, signed_price, verify
from qpq_protocol.cli import credentials, flags, protection_flags
from qpq_protocol.cli.output import Exit, print_json, say
from qpq_protocol.cli.summary import describe
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.rules import NAMES

if TYPE_CHECKING:
    from qpq_protocol.market.cdn import Cdn
    from qpq_protocol.market.provider import ContentProvider

_JSON_FIELDS = (
    "checked",
    "partly_checked",
    "cp",
    "cdn",
    "cp_signer",
    "cdn_signer",
    "roles_checked",
    "method",
    "policy_digest",
    "notes",
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", type=Path, metavar="DIR", help="an output folder, audit.jsonl or agreement.json"
    )
    credentials.add_party_trust(parser)
    add = parser.add_argument_group("disputes").add_argument
    add("--open-gain", type=Path, metavar="FILE", help="a party's gain-opening.json, to open its commitment")
    add("--replay", type=Path, metavar="DATA", help="a party's tables, to replay its part of the transcript")
    add("--open-inputs", type=Path, metavar="FILE", help=f"its {INPUTS_OPENING}, if that is not in DIR")
    add(
        "--observed",
        type=Path,
        metavar="TABLE",
        help="under savings: the CDN's deliveries, to check its references",
    )
    flags.add_baseline(parser)
    protection_flags.add_protection(parser, "to replay a party that was protected", "the key that it used")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Exit:
    verified = verify(
        args.path,
        credentials.party_trust(args),
        protection=protection_flags.protection(args),
        gain_opening=args.open_gain,
        inputs_opening=args.open_inputs,
        observed=args.observed,
        inputs=args.replay and _inputs(args),
    )
    if args.json:
        fields = {name: getattr(verified, name) for name in _JSON_FIELDS}
        parts = {"opened_gain": verified.opened_gain, "replayed": verified.replayed}
        shown = {name: part and part._asdict() for name, part in parts.items()}
        print_json({"verified": True, **verified.outcome.as_json(), **fields, **shown})
    else:
        whole = [name for name in verified.checked if name not in verified.partly_checked]
        say(f"Verified {', '.join(whole)}.")
        say(f"Signed as the provider by {verified.cp_signer}.")
        say(f"Signed as the CDN by {verified.cdn_signer}.")
        say("\n".join([*verified.notes, *describe(verified.outcome), *_disputes(verified)]))
    return Exit.DONE


def _inputs(args: argparse.Namespace) -> "ContentProvider | Cdn":
    from qpq_protocol.market.cdn import Cdn  # Only now, since the table reader is slow to import.
    from qpq_protocol.market.provider import ContentProvider

    log, _ = kept_transcript(args.path)
    role = Opening.of_inputs(args.open_inputs or log.with_name(INPUTS_OPENING)).role
    if role is Role.CDN:
        return Cdn.load(args.replay)
    return ContentProvider.load(args.replay, baseline=args.baseline, price=signed_price(args.path))


def _disputes(verified: Verified) -> list[str]:
    lines = []
    if opened := verified.opened_gain:
        lines.append(
            f"Opened {NAMES[Role(opened.role)]}'s commitment: a gain of {amount(opened.gain)} "
            f"on a baseline utility of {amount(opened.baseline_utility)}."
        )
    if replayed := verified.replayed:
        gain = "" if replayed.gain is None else f", with its gain of {amount(replayed.gain)} in money,"
        lines += [
            f"Replayed {NAMES[Role(replayed.role)]}: all that it sent{gain} came from the inputs that it "
            f"committed to. Proposals checked: {replayed.proposals}.",
            "This cannot show that those inputs were true.",
        ]
    return lines
