"""The product with one check switched off, or one duty neglected; or, by the name `intact`, as it is.

Importing this module changes how the product is imported, so only a mutant's own process may do that.
"""

# ruff: noqa: E402
import ast
import os
import shutil
import signal
import sys
import time
from dataclasses import replace
from importlib.machinery import SourceFileLoader


class _RaiseThroughRequire(ast.NodeTransformer):
    """`raise Violation(rule, detail)` becomes `rule.require(False, detail)`, so that one patch reaches all."""

    def visit_Raise(self, node):
        if not (isinstance(node.exc, ast.Call) and getattr(node.exc.func, "id", "") == "Violation"):
            return node
        rule, detail = (ast.unparse(argument) for argument in node.exc.args)
        if rule == "self":
            return node
        return ast.copy_location(ast.parse(f"{rule}.require(False, {detail})").body[0], node)


def _get_code(loader, name, compiled=SourceFileLoader.get_code):
    if name.startswith("qpq_protocol.") and "raise Violation" in (source := loader.get_source(name)):
        return compile(_RaiseThroughRequire().visit(ast.parse(source)), loader.path, "exec")
    return compiled(loader, name)


assert "qpq_protocol.protocol.negotiation" not in sys.modules
SourceFileLoader.get_code = _get_code

import grpc
import numpy as np
from cryptography.hazmat.primitives import hashes

import tests.warm  # noqa: F401 (it loads the commands and the kernels once, before the forks)
from qpq_protocol.audit.journal import Journal
from qpq_protocol.bargaining.distributed import certificate, local
from qpq_protocol.bargaining.distributed.consensus import Consensus
from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.party_model import PartyModel
from qpq_protocol.bargaining.savings.margins import SharedWorth
from qpq_protocol.cli.main import main
from qpq_protocol.market.network import Network, Placement
from qpq_protocol.market.savings import posting
from qpq_protocol.market.savings.metering import Metered
from qpq_protocol.market.tariff import folding
from qpq_protocol.market.tariff.grouping import Runs
from qpq_protocol.market.tariff.totals import Remainder, Totals
from qpq_protocol.node import failures, roles
from qpq_protocol.node.deadlines import Deadlines
from qpq_protocol.node.link import Link
from qpq_protocol.node.session import Session
from qpq_protocol.pki import chain
from qpq_protocol.protocol import bargainer, opening, transcript
from qpq_protocol.protocol.choices import Choices
from qpq_protocol.protocol.methods.ccr import bargainer as ccr
from qpq_protocol.protocol.methods.ccr.referee import CcrReferee
from qpq_protocol.protocol.methods.dcr.rounds import Rounds
from qpq_protocol.protocol.methods.lists import blocks
from qpq_protocol.protocol.methods.posted.bargainer import PostedProvider
from qpq_protocol.protocol.methods.savings import bargainer as savings
from qpq_protocol.protocol.methods.savings.method import Savings
from qpq_protocol.protocol.methods.savings.referee import SavingsReferee
from qpq_protocol.protocol.methods.savings.rounded import rounded_down
from qpq_protocol.protocol.methods.tariff import bargainer as tariff
from qpq_protocol.protocol.methods.tariff.method import TariffMethod
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.party import Party
from qpq_protocol.protocol.policy_digest import PolicyHash
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.transport.dialer import Dialer


def wrap(owner, name, wrapper):
    original = getattr(owner, name)
    setattr(owner, name, lambda *args, **options: wrapper(original, *args, **options))


def alter_result(owner, name, change):
    wrap(owner, name, lambda original, *args, **options: change(original(*args, **options)))


def switch_off(rule):
    wrap(Rule, "require", lambda require, self, *args: self is rule or require(self, *args))
    if rule is Rule.DISTINCT:  # One key has one trusted name, so the check on names would refuse it too.
        roles.require_apart = lambda _: None


def skip_the_check(words):
    """Switch off one clause of a rule: the one whose complaint has these words."""
    wrap(
        Rule, "require", lambda require, rule, holds, detail: words in detail or require(rule, holds, detail)
    )


def _optional_certificate(make, *args, **options):
    return make(*args, **options | {"require_client_authentication": False})


def _reserialised(extend, hashed, payload):
    return extend(hashed, transcript.pb.Message.FromString(payload).SerializeToString())


def _with_free_text(abort):
    abort.MergeFromString(b"\xc2\x3e\x0amy cost: 7")
    return abort


def _skips_a_lost_message(take_sync, link, sync, held):
    again = link.met
    take_sync(link, sync, held)
    if again:
        link._sent += 1


def _lopsided(solve, blocks, cp, cdn, sizes, terms):
    return solve(blocks, cp, cdn, sizes, replace(terms, cp_power=0.9))


def _misreport(name, change):
    alter_result(
        certificate, "_report", lambda report: replace(report, **{name: change(getattr(report, name))})
    )


def _without_divisions(divisions):
    return replace(divisions, cache_sets=Runs.of([divisions.classes[:0]] * len(divisions.cache_sets.sizes)))


def _without_caches_that_save_nothing(divisions_of, cdn, catalogue, network):
    divisions = divisions_of(cdn, catalogue, network)
    return divisions if len(set(cdn.links.costs)) > 1 else _without_divisions(divisions)


def _with_more_discounted(folded):
    return folded._replace(totals=replace(folded.totals, discounted=1.001 * folded.totals.discounted))


def _counts_all_but(in_groups=None, in_remainder=None):
    """Fold in the plainest way, without counting one kind of total: 0 the baseline's, 1 the policy's, 2 the change."""

    def fold(blocks, policy, posted, sizes, least):
        (tally,) = blocks.map(folding._tally, policy, grouping=posted.grouping, sizes=sizes)
        groups, (old, new, *_) = tally.sums

        def enough(chosen, ignored):
            cells = np.isin(tally.cell_groups, chosen)
            counts = (
                len(set(tally.cell_users[cells & tally.cell_counts_in[k]])) for k in {0, 1, 2} - {ignored}
            )
            return not any(0 < count < least for count in counts)

        listed = np.array([enough([group], in_groups) for group in groups])
        listed &= enough(groups[~listed], in_remainder)
        rest = np.array([old, new, *(posted.costs[groups] * [old, new]), abs(new - old)])[:, ~listed].sum(
            axis=1
        )
        totals = Totals(groups[listed], old[listed], new[listed], Remainder(*rest), tally.discounted[0])
        return folding.Folded(totals, least)

    tariff.fold = fold


def _constant_salt(purpose):
    wrap(
        Journal,
        "secret",
        lambda secret, journal, asked: bytes(range(32)) if asked == purpose else secret(journal, asked),
    )


def _policy_salt(make):
    wrap(PostedProvider, "policy_salt", lambda salt, provider, of_baseline: make(salt, provider, of_baseline))


def _limits_of_its_own_size(hello, party):
    greeting = hello(party)
    greeting.limits.users = sum(block.public.users for block in party._mandate.party.blocks)
    return greeting


def _with_a_note(draft):
    if draft.message.HasField("offer"):
        _with_free_text(draft.message.offer)
    return draft


def _lopsided_answer(answer, cp, posted, terms, *rest):
    return answer(cp, posted, replace(terms, cp_power=0.9), *rest)


def _with_more_rounds(complete, negotiation):
    complete(negotiation)
    negotiation.statement.rounds = 99


def _out():
    return sys.argv[sys.argv.index("--out") + 1]


BEFORE = {
    "MUTUAL_TLS": lambda: wrap(grpc, "dynamic_ssl_server_credentials", _optional_certificate),
    "SYNC_FIRST": lambda: setattr(Session, "_ticket", b""),
    "RESEND": lambda: wrap(Link, "take_sync", _skips_a_lost_message),
    "SIGN_ONCE": lambda: shutil.rmtree(_out(), ignore_errors=True),
    "GIVE_UP": lambda: setattr(Deadlines, "check_silence", lambda *_: None),
    "RECEIPT": lambda: setattr(Dialer, "_learn", lambda *_: sys.exit(0)),
    "RELAY": lambda: setattr(Session, "_abort", lambda *_: None),
    "KEY_TYPES": lambda: chain._CURVE_HASHES.update(secp384r1=hashes.SHA256()),
    "TOLERANCE": lambda: wrap(transcript, "extend_transcript", _reserialised),
    "FRESH_NONCE": lambda: setattr(Journal, "secret", lambda *_: bytes(32)),
    "FRESH_SALTS": lambda: _constant_salt("inputs"),
    "OWN_MARKET": lambda: wrap(
        blocks, "encode_users", lambda encode, b: encode(replace(b, rates=2 * b.rates))
    ),
    "NO_USER_IDS": lambda: setattr(opening, "FEATURES", ("private-viewer-0",)),
    "TRUE_REPORT": lambda: alter_result(certificate, "_report", lambda report: replace(report, slack=0.0)),
    "WITHDRAW": lambda: setattr(local.FastSolver, "can_gain", lambda _: True),
    "MARGINS_STAY": lambda: setattr(CcrReferee, "blocks_go_to", lambda *_: True),
    "TRUE_SOLUTION": lambda: wrap(ccr, "solve_central", _lopsided),
    "NO_FALLING_BACK": lambda: setattr(TariffMethod, "check_hellos", lambda *_: None),
    "TRUE_GROUPS": lambda: wrap(tariff, "divisions_of", _without_caches_that_save_nothing),
    "TRUE_PLAN": lambda: alter_result(tariff, "fold", _with_more_discounted),
    "ENOUGH_USERS": lambda: setattr(Choices, "least_users", 1),
    "TRUE_POSTING": lambda: alter_result(
        Metered, "reference", lambda true: true._replace(costs=0.99 * true.costs)
    ),
    "TRUE_OFFER": lambda: setattr(savings, "rounded_down", lambda amount: rounded_down(1.1 * amount)),
    "ENOUGH_CHANGES": lambda: setattr(savings.SavingsProvider, "_changes_enough_users", lambda _: True),
    "NOTHING_ELSE": lambda: alter_result(savings.SavingsProvider, "draft", _with_a_note),
    "OWN_GAIN": lambda: alter_result(PartyModel, "gain", abs),
    "TRUE_GAIN": lambda: alter_result(bargainer, "share", lambda share: 2 * share),
    "BOTH_SIGNATURES": lambda: setattr(Session, "_is_in_doubt", lambda _: False),
    "NO_FREE_TEXT": lambda: alter_result(failures, "_abort", _with_free_text),
    "RECORDS": lambda: setattr(Journal, "seal", lambda *_: None),
    "low-reach": lambda: _misreport("reach", lambda reach: reach - 0.3),
    "high-leverage": lambda: _misreport("leverage", lambda leverage: 1.01 * leverage),
    "low-slack": lambda: _misreport("slack", lambda slack: 0.5 * slack),
    "whole-items": lambda: alter_result(
        Placement, "from_entries", lambda held: replace(held, shares=held.shares.clip(1))
    ),
    "one-group": lambda: alter_result(tariff, "divisions_of", _without_divisions),
    "lopsided-plan": lambda: wrap(tariff, "answer_tariff", _lopsided_answer),
    "lopsided-offer": lambda: wrap(savings, "answer_posting", _lopsided_answer),
    "counts-everything": _counts_all_but,
    "uncounted-change": lambda: _counts_all_but(in_groups=2),
    "uncounted-remainder-baseline": lambda: _counts_all_but(in_remainder=0),
    "uncounted-remainder-policy": lambda: _counts_all_but(in_remainder=1),
    "uncounted-remainder-change": lambda: _counts_all_but(in_remainder=2),
    "any-moved": lambda: skip_the_check("moved GB do not fit"),
    "any-discounted": lambda: skip_the_check("discounted GB do not fit"),
    "zero-salt": lambda: _policy_salt(lambda *_: bytes(32)),
    "one-salt": lambda: _policy_salt(lambda salt, provider, _: salt(provider, of_baseline=False)),
    "nonce-as-salt": lambda: _policy_salt(lambda _, provider, __: provider.secrets("nonce")),
    "constant-policy-salts": lambda: _policy_salt(
        lambda _, __, baseline: bytes(range(baseline, baseline + 32))
    ),
    "constant-gain-salt": lambda: _constant_salt("gain"),
    "takes-dear-caches": lambda: setattr(Network, "without_dear_links", lambda network: network),
    "hides-dear-links": lambda: alter_result(posting, "posted_links", Network.without_dear_links),
    "long-plays": lambda: alter_result(
        Metered, "reference", lambda true: true._replace(gigabytes_per_play=1.01 * true.gigabytes_per_play)
    ),
    "gain-before-the-rebate": lambda: wrap(
        SharedWorth, "gains", lambda gains, worth, share: (gains(worth, share)[0], worth.cdn)
    ),
    "discloses-unasked": lambda: setattr(Savings, "disclosure", lambda *_: "relative"),
    "limits-of-its-own-size": lambda: wrap(Party, "_hello", _limits_of_its_own_size),
    "one-user-fewer": lambda: setattr(
        Choices, "least_users", property(lambda choices: choices.min_users - 1)
    ),
    "one-user-more": lambda: setattr(Choices, "least_users", property(lambda choices: choices.min_users + 1)),
    "savings-to-anyone": lambda: setattr(Savings, "check_hellos", lambda *_: None),
    "finite-gap": lambda: alter_result(
        SavingsReferee, "due_assessment", lambda due: type(due)(cdn_gain=due.cdn_gain, verdict=due.verdict)
    ),
    "false-penalty": lambda: alter_result(Consensus, "advance", lambda step: replace(step, penalty=0.5)),
    "false-assessment": lambda: alter_result(Totals, "cdn_gain", lambda _: 7.0),
    "false-statement": lambda: wrap(Negotiation, "_complete_statement", _with_more_rounds),
    "false-baseline": lambda: setattr(PolicyHash, "digest", lambda _: bytes(32)),
    "false-chain": lambda: setattr(transcript, "extend_transcript", lambda *_: bytes(32)),
    "only-cp": lambda: "cdn" in sys.argv and sys.exit("this program is no CDN"),
    "only-cdn": lambda: "cp" in sys.argv and sys.exit("this program is no provider"),
    "always-anchored": lambda: wrap(
        Rounds, "__init__", lambda init, *args: init(*args[:2], Arithmetic.ANCHORED)
    ),
    "never-anchored": lambda: wrap(
        Rounds, "__init__", lambda init, *args: init(*args[:2], Arithmetic.ORIGINAL)
    ),
    "without-features": lambda: setattr(opening, "FEATURES", ()),
}

AFTER = {
    "HEED_ABORT": lambda: sys.exit(3),
    "traceback": lambda: 1 / 0,
    "killed": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "hang": lambda: time.sleep(600),
    "success": lambda: sys.exit(0),
    "agreement": lambda: shutil.copy(__file__, f"{_out()}/agreement.json"),
}


def run():
    name, *words = sys.argv[1:]
    if name in Rule.__members__:
        switch_off(Rule[name])
    elif name in BEFORE:
        BEFORE[name]()
    else:
        assert name in AFTER or name == "intact"
    status = main(words)
    AFTER.get(name, lambda: None)()
    sys.exit(status)
