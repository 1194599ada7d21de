"""Work out the rebate that the CDN owes for delivered traffic, and how far that traffic strayed."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qpq_protocol._util.amounts import amount
from qpq_protocol._util.text import counted
from qpq_protocol.cli import credentials, flags
from qpq_protocol.cli.output import Exit, print_json, say
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.report.parts import decimals_for, rounded_to_add_up
from qpq_protocol.settlement import RealisedGain, Settlement, Settlements, settle

_METHODS = {"counted": "as counted in the table", "pro_rata": "pro rata to the forecast"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, nargs="+", metavar="DIR", help="this side's output folder for each agreement")
    add(
        "--traffic",
        type=Path,
        required=True,
        metavar="FILE",
        help="under a savings share, all deliveries: zone, item, cache, gigabytes, [time]; under a discount, the "
        "plays that followed a recommendation: item, requests, [zone], [discounted], [gigabytes], [time]",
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
    add = parser.add_argument_group("for the CDN: its realised gain from one agreement").add_argument
    add("--data", type=Path, metavar="DIR", help="its tables, for the costs")
    add(
        "--observed",
        type=Path,
        metavar="TABLE",
        help="zone, item, [cache], gigabytes of all that it delivered in a like window without a deal",
    )
    add(
        "--observed-during",
        type=Path,
        metavar="TABLE",
        help="the same for the agreement's window (default under a savings share: --traffic)",
    )
    add(
        "--placement",
        type=Path,
        metavar="TABLE",
        help="what the caches held then, if not what was negotiated",
    )
    flags.add_json(parser)


def money(text: str) -> float:
    if not 0 <= (value := float(text)) < math.inf:
        raise ValueError(text)
    return value


def run(args: argparse.Namespace) -> Exit:
    trust = credentials.party_trust(args)
    settlement: Settlement | Settlements = settle(
        args.folder if len(args.folder) > 1 else args.folder[0],
        args.traffic,
        trust=trust,
        out=args.out,
        cdn=args.data and Cdn.load(args.data),
        observed=args.observed,
        observed_during=args.observed_during,
        placement=args.placement,
    )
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


def _describe(found: Settlement | Settlements) -> Iterator[str]:
    if isinstance(found, Settlement):
        yield from _describe_one(found, {"Traffic": found.traffic})
        return
    yield f"{_owed(found)}, under {counted(len(found.agreements), 'agreement')}."
    outside = f"{counted(found.rows_outside_window or 0, 'row')} outside every window"
    yield from _rows(
        {"Traffic": found.traffic} | ({"Left out": outside} if found.rows_outside_window else {})
    )
    yield from found.notes
    for each in found.agreements:
        yield f"\nAgreement {each.negotiation_id}"
        yield from _describe_one(each, {})


def _owed(found: Settlement | Settlements) -> str:
    whose = "" if found.saving is None else "the provider's "
    return f"The CDN owes the provider a rebate of {found.rebate:,.2f} ({whose}forecast: {found.expected_rebate:,.2f})"


def _describe_one(s: Settlement, more: dict[str, str]) -> Iterator[str]:
    yield f"{_owed(s)}." if s.agreed else "Both sides signed that there is no deal, so no rebate is owed."
    signers = {"Provider": s.cp_signer, "CDN": s.cdn_signer}
    yield from _rows(signers | more | _figures(s) if s.agreed else signers)
    yield from s.notes
    if s.realised:
        yield from _describe_realised(s.realised, s.rebate, "the provider's " * (s.saving is not None))


def _describe_realised(r: RealisedGain, rebate: float, whose: str) -> Iterator[str]:
    parts = np.array([r.saving, r.volume_margin])
    decimals = decimals_for(max(*np.abs(parts), rebate), 2)
    signed = f"{{:+z,.{decimals}f}}".format
    # The three lines add up as shown, and the rebate is rounded as on the invoice.
    before_rebate = round(r.gain, decimals) + round(rebate, decimals)
    saving, volume = map(signed, rounded_to_add_up(parts, before_rebate, decimals))
    expected = "" if r.expected_gain is None else f" ({whose}forecast: {signed(r.expected_gain)})"
    error = f"with a standard error of {amount(r.error)}"
    yield f"\nPrivate: the CDN's realised gain is {signed(r.gain)}, {error}{expected}."
    yield from _rows(
        {
            "Saving": f"{saving}, as the cost per GB went from {r.cost_before:.4g} to {r.cost_during:.4g}",
            "Volume": f"{volume} in fees less costs, on {r.extra_gigabytes:+z,.3f} GB",
            "Rebate": signed(-rebate),
            "Audience": f"{r.audience:.3g} times the earlier window's plays",
        }
    )
    yield from r.notes


def _rows(rows: dict[str, str]) -> Iterator[str]:
    return (f"  {label:<10}  {text}" for label, text in rows.items())


def _figures(s: Settlement) -> dict[str, str]:
    left_out = (
        f"; {counted(s.rows_outside_window, 'row')} outside it left out" if s.rows_outside_window else ""
    )
    window = f"{s.valid_from:%F %T} to {s.valid_until:%F %T} UTC{left_out}"
    if s.savings_share and s.saving is not None:
        unknown = f", of which {s.unknown_gigabytes:,.3f} earn nothing" if s.unknown_gigabytes else ""
        return {
            "Saving": f"{amount(s.saving)} at the posted costs "
            f"(the provider's forecast: {amount(s.expected_saving or 0.0)})",
            "Share": f"{s.savings_share:.0%} of that, if it is positive",
            "Cap": f"{amount(s.saving + (s.volume_margin or 0.0))}, which is the CDN's gain before the rebate",
            "Window": window,
            "Delivered": f"{s.gigabytes:,.3f} GB{unknown}, in about {s.requests:,.0f} plays",
            "Posting": f"SHA-256 {s.forecast_digest}",
        }
    expected = "" if s.expected_requests is None else f" (forecast: {s.expected_requests:,.0f})"
    rows = {
        "Discounted": f"{s.discounted_gigabytes:,.3f} GB, {_METHODS[s.method]}",
        "Rate": f"{100 * s.discount:.6g}% of {s.price:.10g} per GB",
        "Window": window,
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
    return rows
