"""Work out the rebate that the CDN owes for delivered traffic, and how far that traffic strayed."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

from qpq_protocol._util.text import quoted
from qpq_protocol.cli import credentials, flags
from qpq_protocol.cli.output import Exit, print_json, say
from qpq_protocol.cli.summary import amount
from qpq_protocol.settlement import Settlement, settle

_METHODS = {"counted": "as counted in the table", "pro_rata": "pro rata to the forecast"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="this side's output folder")
    add(
        "--traffic",
        type=Path,
        required=True,
        metavar="FILE",
        help="requests that followed a recommendation: item, requests, [zone], [discounted], [gigabytes], [time]",
    )
    credentials.add_party_trust(parser)
    add("--invoice", type=money, metavar="AMOUNT", help="the rebate claimed; exit with 1 if it is wrong")
    add(
        "--within",
        type=money,
        default=0.005,
        metavar="AMOUNT",
        help="its allowed error (default half a cent)",
    )
    add("--out", type=Path, metavar="FILE", help="a new table with the rebate by zone and item")
    flags.add_json(parser)


def money(text: str) -> float:
    if not 0 <= (value := float(text)) < math.inf:
        raise ValueError(text)
    return value


def run(args: argparse.Namespace) -> Exit:
    settlement = settle(args.folder, args.traffic, trust=credentials.party_trust(args), out=args.out)
    fields, lines, right = settlement.as_json(), list(_describe(settlement)), True
    if args.invoice is not None:
        excess = args.invoice - settlement.rebate
        # A rebate that ends in half a cent may be rounded either way, though floats hold neither exactly.
        right = abs(excess) <= args.within + 4 * math.ulp(args.invoice)
        fields["invoice"] = {"amount": args.invoice, "excess": excess, "matches": right}
        wrong = f"is WRONG: it is {amount(abs(excess))} too {'high' if excess > 0 else 'low'}"
        lines.append(f"The invoice of {args.invoice:,.2f} {'is right' if right else wrong}.")
    if args.json:
        print_json(fields)
    else:
        say("\n".join(lines))
    return Exit.DONE if right else Exit.FAILED


def _describe(s: Settlement) -> Iterator[str]:
    if not s.agreed:
        yield f"{quoted(s.cp)} and {quoted(s.cdn)} signed that there is no deal, so no rebate is owed."
        return
    yield f"{quoted(s.cdn)} owes {quoted(s.cp)} a rebate of {s.rebate:,.2f} (forecast: {s.expected_rebate:,.2f})."
    left_out = f"; {s.rows_outside_window:,} rows outside it are left out" if s.rows_outside_window else ""
    expected = "" if s.expected_requests is None else f" (forecast: {s.expected_requests:,.0f})"
    rows = {
        "Discounted": f"{s.discounted_gigabytes:,.3f} GB, {_METHODS[s.method]}",
        "Rate": f"{100 * s.discount:.6g}% of {s.price:.10g} per GB",
        "Window": f"{s.valid_from:%F %T} to {s.valid_until:%F %T} UTC{left_out}",
        "Delivered": f"{s.gigabytes:,.3f} GB (forecast: {s.expected_gigabytes:,.3f})",
        "Requests": f"{s.requests:,.0f}{expected}, of which {s.unagreed_requests:,.0f} outside the policy",
    }
    if s.strayed is not None:
        rows["Strayed"] = (
            f"{s.strayed:.1%} of the traffic; chance alone gives about {s.strayed_by_chance:.1%}"
        )
    if s.adoption is not None:
        rows["Adoption"] = f"{s.adoption:z.0%} of the way from the baseline to the agreed policy"
    rows["Forecast"] = f"SHA-256 {s.forecast_digest}"
    yield from (f"  {label:<10}  {text}" for label, text in rows.items())
    yield from s.notes
