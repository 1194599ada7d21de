"""Make one self-contained web page from the output folder of negotiate, mediate or solve."""

import argparse
from dataclasses import replace
from pathlib import Path

from qpq_protocol._util.files import refuse_existing, write_new
from qpq_protocol.audit.signers import BY_ROLE, ROLES_UNCHECKED
from qpq_protocol.cli import credentials, flags
from qpq_protocol.cli.output import Exit, print_json, say, warn
from qpq_protocol.report.facts import read_facts
from qpq_protocol.report.page import page


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="an output folder")
    credentials.add_party_trust(parser, required=False)
    add("--share", action="store_true", help="leave out all that the other party does not know")
    add("--currency", metavar="NAME", help="the tables' unit of money, such as EUR, to show with amounts")
    add("--out", type=Path, metavar="FILE", help="default: DIR/report.html, or DIR/report-shared.html")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Exit:
    trust = credentials.optional_party_trust(args)
    out = args.out or args.folder / ("report-shared.html" if args.share else "report.html")
    refuse_existing(out)
    facts = replace(read_facts(args.folder, trust), currency=args.currency)
    write_new(out, page(facts.shared() if args.share else facts).encode(), private=not args.share)
    if facts.failure:
        warn(f"qpq: verification failed, as {out} shows: {facts.failure}")
    if args.json:
        signed = "verified" if facts.signers else "intact" if facts.agreement else "none"
        fields = {
            "out": str(out),
            "signatures": "failed" if facts.failure else signed,
            "reason": facts.failure,
        }
        print_json({**fields, "roles_checked": facts.signers.roles_checked} if facts.signers else fields)
    elif not facts.failure:
        say(f"Wrote {out}.")
        if not args.share and facts.private and facts.private.role != "mediator":
            say("It holds private figures. --share makes a page for the other party.")
        if facts.signers and not facts.signers.roles_checked:
            say(ROLES_UNCHECKED)
        elif facts.agreement and not facts.signers:
            say(f"Who signed was not checked: give the parties' certificates with {BY_ROLE}.")
    return Exit.FAILED if facts.failure else Exit.DONE
