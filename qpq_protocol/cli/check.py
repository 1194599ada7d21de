"""Find the mistakes in one party's tables, certificates and flags, without any network.

It takes the flags and the --config file of negotiate. Only --role and --data are required.
"""

import argparse
import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

from qpq_protocol._util.folder import is_unfinished, refuse_finished
from qpq_protocol._util.text import counted
from qpq_protocol.cli import credentials, flags, negotiate, party_flags, protection_flags, running
from qpq_protocol.cli.output import Exit, print_json, say
from qpq_protocol.compute.workers import Threads
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.findings import Findings
from qpq_protocol.market.model import Catalogue, Role
from qpq_protocol.market.noise import key_file
from qpq_protocol.market.noise.protection import left_uncovered
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms
from qpq_protocol.node.options import check_choices, check_threads, checked_warm_start
from qpq_protocol.node.parties import NOBODY_LISTENS
from qpq_protocol.pki.trust import Trust
from qpq_protocol.preflight.cdn import check_against, check_cdn, check_observed, read_catalogue
from qpq_protocol.preflight.certificates import check_identity, check_trust
from qpq_protocol.preflight.noise import check_noise
from qpq_protocol.preflight.provider import check_provider
from qpq_protocol.protocol.choices import Choices
from qpq_protocol.protocol.method import PrivacyStatement
from qpq_protocol.protocol.methods.registry import METHODS
from qpq_protocol.transport.dialer import Dialer


def configure(parser: argparse.ArgumentParser) -> None:
    negotiate.configure(parser)
    for action in parser._actions:
        action.required = action.dest in ("role", "data")
    for group in parser._mutually_exclusive_groups:
        group.required = False
    parser.add_argument(
        "--catalogue", type=Path, metavar="FILE", help="for a CDN: a table of the provider's items"
    )


def run(args: argparse.Namespace) -> Exit:
    findings = Findings()
    if args.scheduler:
        findings.unchecked.append("the cluster (--scheduler), since nothing here uses the network")
        args.scheduler = None
    terms = _check_terms(args, findings)
    party, catalogue = _check_tables(args, terms, findings)
    _check_certificates(args, findings)
    _check_places(args, findings)
    _check_protection(args, party, terms, findings)
    observed = _check_observed(args, party, catalogue, findings)
    choices, method = _check_combination(args, party, findings), METHODS[args.method]
    if party:
        protection = choices.protection and choices.protection.beside(args.identity)
        with findings.collecting():
            method.preflight(
                replace(choices, observed=observed, protection=protection), party, catalogue, findings
            )
    wire = method.privacy(choices)
    if args.json:
        print_json({"ok": not findings.problems, **asdict(findings), **wire._asdict()})
    else:
        say("\n".join(_describe(findings, wire)))
    return Exit.BAD_INPUT if findings.problems else Exit.DONE


def _filled(args: argparse.Namespace) -> argparse.Namespace:
    """The flags, with stand-ins for terms that were left out, so that the others can still be checked."""
    missing = {"price": 1.0} if args.price is None else {}
    if args.discount is None and args.savings_share is None:
        missing |= {"savings_share": 0.99} if METHODS[args.method].shares_savings else {"discount": 0.0}
    return argparse.Namespace(**vars(args) | missing)


def _check_terms(args: argparse.Namespace, findings: Findings) -> Terms | None:
    stated = args.price is not None and (args.discount, args.savings_share) != (None, None)
    if not stated:
        findings.unchecked.append("the tables against the terms (--price, and --discount or --savings-share)")
    with findings.collecting():
        terms = flags.terms(_filled(args))
        return terms if stated else None
    return None


def _check_tables(
    args: argparse.Namespace, terms: Terms | None, findings: Findings
) -> tuple[ContentProvider | Cdn | None, Catalogue | None]:
    party = catalogue = None
    with findings.collecting():
        party = party_flags.load_party(args)
        findings.note_reading(party.reading)
    with findings.collecting():
        if args.catalogue and args.role == "cp":
            raise InputError("--catalogue is for a CDN: a provider's own tables are its catalogue")
        if args.catalogue:
            catalogue = read_catalogue(args.catalogue, running.limits(args), findings)
        elif args.role == "cdn":
            findings.unchecked.append("the placement against the provider's items (--catalogue)")
    with findings.collecting(), Threads() as workers:
        if isinstance(party, ContentProvider):
            check_provider(party, terms, args.min_gain, workers, findings)
        elif party:
            check_cdn(party, terms, findings)
            if catalogue:
                check_against(party, catalogue, findings)
    return party, catalogue


def _check_certificates(args: argparse.Namespace, findings: Findings) -> None:
    identity = None
    listening = True if args.listen is not None else False if args.connect is not None else None
    if args.identity:
        with findings.collecting():
            identity = credentials.identity(args)
            check_identity(identity, args.identity, listening, findings)
    else:
        findings.unchecked.append("this side's identity (--identity)")
    if not args.trust:
        findings.unchecked.append("the partner's certificate (--trust)")
    trust = None
    for whose, files, names in (
        ("partner", args.trust, args.trust_name),
        ("mediator", args.trust_mediator, args.trust_mediator_name),
    ):
        if files:
            with findings.collecting():
                trust = Trust(*files, names=names or ())
                check_trust(trust, files, whose, identity, findings)
    if identity and trust and args.connect is not None:
        with findings.collecting():
            Dialer(args.connect, identity, trust, args.proxy)  # It calls nobody until it is polled.


def _check_places(args: argparse.Namespace, findings: Findings) -> None:
    if args.listen is not None or args.connect is not None:
        with findings.collecting():
            negotiate.check_address(args)
    if args.listen is not None and args.mediator == "third-party":
        findings.problems.append(NOBODY_LISTENS)
    if args.out:
        with findings.collecting():
            if not args.reuse_result:
                refuse_finished(args.out)
            _require_writable(args.out, f"write to {args.out}")
            findings.facts["output"] = f"{args.out}{', to be resumed' * is_unfinished(args.out)}"


def _require_writable(folder: Path, purpose: str) -> None:
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"cannot {purpose}: {nearest} is not a writable folder")


def _check_observed(
    args: argparse.Namespace,
    party: ContentProvider | Cdn | None,
    catalogue: Catalogue | None,
    findings: Findings,
) -> Deliveries | None:
    observed = None
    if args.observed:
        with findings.collecting():
            observed = Deliveries.load(args.observed, running.limits(args))
            findings.note_reading(observed.reading)
            if isinstance(party, Cdn) and catalogue:
                check_observed(observed, party, catalogue, findings)
    elif METHODS[args.method].shares_savings:
        findings.unchecked.append("the CDN's reference, which only access logs can give or test (--observed)")
    elif args.role == "cdn":
        findings.unchecked.append("the provider's baseline, which only your own meters can test (--observed)")
    return observed


def _check_protection(
    args: argparse.Namespace, party: ContentProvider | Cdn | None, terms: Terms | None, findings: Findings
) -> None:
    with findings.collecting():
        if protection := protection_flags.protection(args):
            findings.facts["noise"] = f"of scale {protection.scale:g}"
            findings.warnings += left_uncovered(party) if party else ()
            if party and terms:
                with Threads() as workers:
                    check_noise(party, protection.scale, terms, workers, findings)
            key = protection.beside(args.identity).key
            if isinstance(key, Path) and key.exists():
                key_file.read_key(key)
            elif isinstance(key, Path):
                _require_writable(
                    key.parent, f"make the noise key {key} (name another place with --noise-key)"
                )
                findings.facts["noise"] += f", from a key that negotiate will make in {key}"


def _check_combination(
    args: argparse.Namespace, party: ContentProvider | Cdn | None, findings: Findings
) -> Choices:
    """Make the checks that a `Peer` makes of its options. Returns the choices, as far as they can be read."""
    if not {"identity", "partner"} <= findings.facts.keys():
        findings.unchecked.append("whether the identity and the trust work together (that needs both)")
    choices = Choices(role=Role(args.role), terms=Terms(1.0, 0.0), method=args.method)
    with findings.collecting():
        choices = party_flags.choices(_filled(args))
        check_choices(choices)
    with findings.collecting():
        check_threads(args.threads)
    with findings.collecting():
        party_flags.check_mediator_trust(args)
    if not isinstance(party, Cdn):
        with findings.collecting():
            findings.warnings += checked_warm_start(choices, party).notes
    return choices


def _describe(findings: Findings, wire: PrivacyStatement) -> Iterator[str]:
    width = max(map(len, findings.facts), default=0)
    sections = {
        "Read": [f"{name.capitalize():<{width}}  {fact}" for name, fact in findings.facts.items()],
        "Crosses the wire": wire.crosses,
        "Never sent": [", ".join(wire.stays), wire.caveat],
        "Not checked": findings.unchecked,
        "Warnings": findings.warnings,
        "Problems": findings.problems,
    }
    for title, lines in sections.items():
        if lines:
            yield from (title, *(f"  {line}" for line in lines), "")
    problems, warnings = len(findings.problems), counted(len(findings.warnings), "warning")
    yield (
        f"{counted(problems, 'problem')} to fix, and {warnings}."
        if problems
        else f"No problems, and {warnings}."
    )
