"""Do what a curious counterparty would, on kept transcripts or in a rehearsal, and mark it against the truth."""

import argparse
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from qpq_protocol._util.amounts import amount
from qpq_protocol._util.text import counted
from qpq_protocol.audit.verify import signed_price
from qpq_protocol.cli import choice_flags, flags, protection_flags
from qpq_protocol.cli.output import Exit, print_json, say
from qpq_protocol.errors import InputError
from qpq_protocol.leak_analysis import Leakage, leakage
from qpq_protocol.leak_analysis.report import Discovery, Exposure, Subscribers
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.protocol.methods.registry import METHODS

_TITLES = {
    "revenue_differences": "Differences between one user's revenues",
    "revenues": "Revenues",
    "link_savings": "Savings of a link over its origin",
    "link_costs": "Link costs",
    "group_costs": "Costs of the tariff's groups",
    "items": "Cached items",
    "pairs": "Cached (user, item) pairs",
}
_CAVEAT = (
    "The guess and the inference both know the distribution of this side's values. "
    "A cleverer counterparty, or one that shapes its proposals, may learn more."
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "transcripts",
        type=Path,
        nargs="*",
        metavar="DIR",
        help="kept transcripts to pool; without any, rehearse",
    )
    add("--role", choices=["cp", "cdn"], required=True, help="whose secrets to measure")
    add("--data", type=Path, required=True, metavar="DIR", help="that side's true tables")
    flags.add_baseline(parser)
    add = parser.add_argument_group("rehearsal").add_argument
    add("--method", choices=list(METHODS), help="the method to rehearse (default dcr)")
    choice_flags.add_what_crosses(add)
    add("--price", type=float, metavar="P", help="what the provider pays per GB")
    flags.add_rebate(add)
    add("--cp-power", type=float, metavar="SHARE", help="the provider's bargaining power (default 0.5)")
    add("--caching", action="store_true", help="let the CDN also change what its caches hold")
    add("--against", type=Path, metavar="DIR", help="tables for the counterparty (default: made-up ones)")
    add("--nights", type=int, default=1, metavar="N", help="rehearse N negotiations and pool them")
    add("--seed", type=int, default=0, metavar="N", help="for all that is made up")
    protection_flags.add_protection(
        parser, key="the key that drew the noise (default: draw it from the seed)"
    )
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Exit:
    stated = args.price, args.discount if args.savings_share is None else args.savings_share
    if args.transcripts and (stated != (None, None) or args.caching or args.cp_power is not None):
        raise InputError("a kept transcript has its own terms: give either transcripts or terms")
    if not args.transcripts and None in stated:
        raise InputError(
            "name a folder with a kept transcript, or give --price and --discount (or --savings-share) to rehearse"
        )
    terms, protection = None if args.transcripts else flags.terms(args), protection_flags.protection(args)
    if args.exact_costs and protection:
        raise InputError("--exact-costs cannot be combined with --protect")
    price = signed_price(args.transcripts[0]) if args.transcripts else args.price
    provider = partial(ContentProvider.load, baseline=args.baseline, price=price)
    own, other = (provider, Cdn.load) if args.role == "cp" else (Cdn.load, provider)
    report = leakage(
        own(args.data),
        transcripts=args.transcripts,
        terms=terms,
        protection=protection,
        against=args.against and other(args.against),
        nights=args.nights,
        disclose=args.disclose,
        seed=args.seed,
        method=args.method,
        min_users=args.min_users,
        observed=args.observed,
    )
    if args.json:
        print_json(report.as_json())
    else:
        say("\n".join(_describe(report)))
    return Exit.DONE


def _describe(report: Leakage) -> Iterator[str]:
    reader = "CDN" if report.role == "cp" else "provider"
    negotiations = counted(report.negotiations, "negotiation")
    yield f"What the {reader} can infer from {negotiations} by the method {report.method}."
    if report.subscribers:
        yield from _subscribers(report.subscribers)
    has_rounds = next(method.has_rounds for method in METHODS.values() if method.name == report.method)
    if has_rounds:
        yield f"It saw {report.proposals:,} of this side's proposals."
        yield f"Equations pin {report.pinned:,} of the {report.candidates:,} margins that this side negotiated on."
        if report.scale_source:
            yield f"Their scale in money follows from {report.scale_source}."
    if report.gain is not None and report.inferred_gain is not None:
        yield f"This side's gain of {amount(report.gain)} in money is read as {amount(report.inferred_gain)}."
    for name, exposure in report.amounts.items():
        yield from _table(_exposure_rows(_TITLES[name], exposure))
    for name, discovery in report.cached.items():
        yield from _table(_discovery_rows(_TITLES[name], discovery))
    yield from ("", *report.notes, *[_CAVEAT] * has_rounds)


def _subscribers(exposed: Subscribers) -> Iterator[str]:
    yield f"The lists of {exposed.rows_sent:,} of {counted(exposed.users, 'subscriber')} cross the wire."
    rows = {"  rows singled out": exposed.singled_out}
    if not exposed.rows_sent:
        rows["  if the lists crossed, as under DCR"] = exposed.if_lists_crossed
    head = ["Known favourites of a subscriber", *map(str, exposed.known_favourites)]
    yield from _table(
        [head, *([name, *(f"{share:.0%}" for share in shares)] for name, shares in rows.items())]
    )
    yield ""


def _exposure_rows(title: str, exposure: Exposure) -> list[list[str]]:
    named = {"guessed": exposure.guessed, "inferred": exposure.inferred, "whole copy": exposure.whole_copy}
    columns = {name: accuracy for name, accuracy in named.items() if accuracy}
    return [
        [f"{title}: {exposure.count:,}", *columns],
        *(
            [f"  within {tolerance:.2g}", *(f"{column.within[row]:,}" for column in columns.values())]
            for row, tolerance in enumerate(exposure.tolerances)
        ),
        ["  root mean square error", *(f"{column.error:.2g}" for column in columns.values())],
    ]


def _discovery_rows(title: str, discovery: Discovery) -> list[list[str]]:
    findings = discovery.guessed, discovery.inferred, discovery.confident
    return [
        [f"{title}: {discovery.count:,}", "guessed", "inferred", "confident"],
        ["  named rightly", *(f"{finding.right:,}" for finding in findings)],
        ["  named wrongly", *(f"{finding.wrong:,}" for finding in findings)],
    ]


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    yield ""
    for label, *cells in rows:
        yield f"{label:<52}" + "".join(f"{cell:>13}" for cell in cells)
