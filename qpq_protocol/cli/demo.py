"""Make a market and two identities, let two real processes negotiate on loopback, and verify both logs."""

import argparse
import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from qpq_protocol._util.files import make_folder, refuse_existing
from qpq_protocol.audit.result import load_result
from qpq_protocol.audit.verify import verify
from qpq_protocol.cli import flags
from qpq_protocol.cli.compile import compile_for
from qpq_protocol.cli.output import Exit, say, warn
from qpq_protocol.cli.summary import conclude
from qpq_protocol.compute.kernel_list import party_jobs
from qpq_protocol.errors import QpqError
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.experiments.scenarios.scenario import save_table
from qpq_protocol.experiments.scenarios.traffic import expected_deliveries
from qpq_protocol.outcome import Gains, Outcome
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol.methods.registry import METHODS

_USERS, _PRICE = 2000, 0.11
_NAMES = {"cp": "Demo Streaming", "cdn": "Demo CDN"}
_DISCOUNT, _OFF = "--discount=0.3", "The CDN offers 30% off newly recommended titles."
_NOISE = f"--protect={0.01 * _PRICE:g}", "--epsilon=1"


class _Show(NamedTuple):
    """One method's demonstration."""

    story: str
    rebate: str
    """The flag that states the discount or the savings share."""
    cdn_flags: tuple[str, ...] = ()


_METHODS = {
    "dcr": _Show(f"{_OFF} Neither hands over its revenues or its costs.", _DISCOUNT),
    "savings": _Show(
        "The CDN offers 30% to 90% of what its meters show that it saved. It posts its links with noise, and the "
        "provider answers with a share and two coarse forecasts.",
        "--savings-share=0.3:0.9",
        (*_NOISE, "--observed={}/market/deliveries.csv"),
    ),
    "tariff": _Show(
        f"{_OFF} It posts its costs with noise, and gets totals over many users.", _DISCOUNT, _NOISE
    ),
}
_LISTENING = "Listening on "


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="keep the tables, identities and results here"
    )
    parser.add_argument(
        "--method", choices=list(_METHODS), default="dcr", help="how the two find the policy (default dcr)"
    )
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Exit:
    tell = warn if args.json else say
    with ExitStack() as stack:
        out = args.out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="qpq-demo-")))
        refuse_existing(*(out / name for name in ("market", "certs", "cp", "cdn")))
        make_folder(out)
        scenario, show = synthetic(_USERS), _METHODS[args.method]
        scenario.save(out / "market")
        if METHODS[args.method].shares_savings:
            save_table(
                out / "market/deliveries.csv", expected_deliveries(scenario.provider(), scenario.cdn())
            )
        for role, name in _NAMES.items():
            Identity.generate(name).save(out / "certs" / role)
        tell(f"A streaming service with {_USERS:,} users pays its CDN {_PRICE} per GB.")
        tell(show.story)
        compile_for([job for role in _NAMES for job in party_jobs(role, args.method)])
        tell("Two processes negotiate over mutual TLS.")
        outcome = _negotiate(out, args.method)
        for role in _NAMES:
            verify(out / role, {name: out / "certs" / name / "cert.pem" for name in _NAMES})
    status = conclude(outcome, as_json=args.json)
    tell("Both audit logs and the signed agreement verify.")
    if args.out:
        tell(
            f"The results are in {out / 'cp'} and {out / 'cdn'}. For a web page of them: qpq report {out / 'cp'}"
        )
    else:
        tell("Add --out DIR to keep the files.")
    return status


def _negotiate(out: Path, method: str) -> Outcome:
    with ExitStack() as stack:
        both = f"--method={method}", _METHODS[method].rebate
        own = *both, *(flag.format(out) for flag in _METHODS[method].cdn_flags)
        cdn = _start(stack, out, "cdn", "cp", "--listen=127.0.0.1:0", *own, stderr=subprocess.PIPE)
        assert cdn.stderr
        before: list[str] = []
        while not (line := cdn.stderr.readline()).startswith(_LISTENING):
            if not line:
                raise QpqError(f"the CDN's process did not start:\n{''.join(before)}")
            before.append(line)
        # The provider writes to this terminal, which is how its progress shows.
        address = line.removeprefix(_LISTENING).strip()
        cp = _start(stack, out, "cp", "cdn", f"--connect={address}", *both, stderr=None)
        for process in (cp, cdn):
            printed, complaints = process.communicate()
            if process.returncode not in (Exit.DONE, Exit.NO_DEAL):
                raise QpqError(f"a peer failed: {json.loads(printed)['reason'] if printed else complaints}")
    ours, theirs = load_result(out / "cp"), load_result(out / "cdn")
    return replace(
        ours,
        gains=Gains(ours.gains.cp, theirs.gains.cdn),
        money=Gains(ours.money.cp, theirs.money.cdn),
        baseline_utility=Gains(ours.baseline_utility.cp, theirs.baseline_utility.cdn),
    )


def _start(
    stack: ExitStack, out: Path, role: str, other: str, *words: str, stderr: int | None
) -> "subprocess.Popen[str]":
    command = [sys.executable, "-m", "qpq_protocol", "negotiate", "--json", *words, f"--role={role}"]
    command += [
        f"--data={out / 'market' / role}",
        f"--out={out / role}",
        f"--price={_PRICE}",
    ]
    command += [f"--identity={out / 'certs' / role}", f"--trust={out / 'certs' / other / 'cert.pem'}"]
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True))
    stack.callback(process.kill)
    return process
