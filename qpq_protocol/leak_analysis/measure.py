"""`leakage`: gather the counterparty's views, let it infer, and mark its estimates against the truth."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, assert_never, get_args

import numpy as np

from qpq_protocol._util.files import StrPath
from qpq_protocol._util.folder import INPUTS_OPENING
from qpq_protocol.audit.openings import Opening
from qpq_protocol.audit.replay import negotiated_copy, opens
from qpq_protocol.audit.verify import kept_transcript
from qpq_protocol.bargaining.party_model import role_of
from qpq_protocol.compute.workers import Threads, Workers
from qpq_protocol.errors import InputError
from qpq_protocol.leak_analysis.inference import from_whole_copy, guess, infer
from qpq_protocol.leak_analysis.posted import measure_exchanges, read_exchange, rehearse_exchange
from qpq_protocol.leak_analysis.postings import measure_answers, read_answered, rehearse_answer
from qpq_protocol.leak_analysis.rehearsal import made_up_cdn, made_up_provider, rehearse
from qpq_protocol.leak_analysis.report import Leakage
from qpq_protocol.leak_analysis.subscribers import subscribers
from qpq_protocol.leak_analysis.transcripts import method_of, read_view
from qpq_protocol.leak_analysis.truth import Truth
from qpq_protocol.leak_analysis.view import PublicMarket, View
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Role
from qpq_protocol.market.noise.key_file import KEY_BYTES
from qpq_protocol.market.noise.protection import Protection
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms
from qpq_protocol.node.options import check_choices
from qpq_protocol.protocol.choices import DEFAULT_DISCLOSURE, DEFAULT_METHOD, Choices, Disclosure, MethodName
from qpq_protocol.protocol.methods.registry import METHODS

MAX_NIGHTS = 365
_DRIFT = 0.05
"""How far the counterparty's own numbers move from night to night, as a share of the price."""

Party = ContentProvider | Cdn


def leakage(
    party: Party,
    *,
    transcripts: StrPath | Sequence[StrPath] = (),
    terms: Terms | None = None,
    protection: Protection | None = None,
    against: Party | None = None,
    nights: int = 1,
    disclose: Disclosure = DEFAULT_DISCLOSURE,
    seed: int = 0,
    method: MethodName | None = None,
    min_users: int | None = None,
    observed: Any = None,
) -> Leakage:
    """Measure what a curious counterparty can infer of a party's secrets. Nothing is sent or written.

    Args:
        party: The true tables.
        transcripts: Folders with kept transcripts of negotiations on these tables, which are pooled.
        terms: In place of transcripts, rehearse a negotiation on these terms.
        protection: The party's protection. Without a key, the noise is drawn from `seed`.
        against: The counterparty to rehearse against. By default, a made-up one.
        nights: Rehearse so many times and pool them. The counterparty's numbers differ each night.
        disclose: How the party discloses its gain in a rehearsal.
        seed: Seeds the made-up counterparty and its changes from night to night.
        method: The method to rehearse, by default "dcr". A transcript has its own.
        min_users: For a provider that rehearses a tariff or the savings method, as for `Peer`.
        observed: For a rehearsal of the savings method, the CDN's deliveries. By default, those of the baseline.

    Raises:
        InputError: The arguments contradict each other, or a transcript is missing, or was negotiated on
            other users, candidates or protection.
        VerificationError: A transcript is damaged.
    """
    paths = [Path(transcripts)] if isinstance(transcripts, str | PathLike) else list(map(Path, transcripts))
    _check(party, bool(paths), terms, against, nights, disclose, seed)
    random = np.random.default_rng(seed)
    keyed = protection is None or protection.key is not None
    if protection and not keyed:
        protection = replace(protection, key=random.bytes(KEY_BYTES))
    shown = negotiated_copy(party, protection)
    options = {"disclose": disclose, "min_users": min_users, "protection": protection, "observed": observed}
    choices = _rehearsed(role_of(party), terms, method or DEFAULT_METHOD, options) if terms else None
    name = choices.method if choices else _kept_method(paths, method, min_users, observed)
    with Threads() as workers:
        match name:
            case "dcr" if terms:
                views = _rehearsals(
                    shown, _pairs(shown, against, terms, nights, random), terms, disclose, workers
                )
                report = measure(party, views, shown, protection.scale if protection else 0.0)
            case "dcr":
                report = _measure_kept(party, shown, paths, protection, keyed, workers)
            case "ccr":
                report = _under_ccr(party, len(paths) or nights)
            case "tariff" if choices:
                pairs, least = _pairs(shown, against, choices.terms, nights, random), choices.least_users
                report = measure_exchanges(
                    party, [rehearse_exchange(*p, choices.terms, least, workers) for p in pairs]
                )
            case "savings" if choices:
                pairs = _pairs(shown, against, choices.terms, nights, random)
                report = measure_answers(party, [rehearse_answer(*pair, choices, workers) for pair in pairs])
            case "savings":
                report = measure_answers(party, [read_answered(path, workers) for path in paths])
            case "tariff":
                report = measure_exchanges(party, [read_exchange(path, workers) for path in paths])
            case _:
                assert_never(name)
    if isinstance(party, Cdn):
        return replace(report, method=name)
    exposed = subscribers(party, np.random.default_rng(seed), lists_cross=METHODS[name].sends_lists)
    return replace(report, method=name, subscribers=exposed)


def _kept_method(
    paths: Sequence[Path], stated: MethodName | None, min_users: int | None, observed: Any
) -> MethodName:
    if min_users is not None or observed is not None:
        raise InputError("min_users and observed traffic belong to a rehearsal, not to kept transcripts")
    names: set[MethodName] = {*map(method_of, paths), *([stated] if stated else [])}
    if len(names) > 1:
        raise InputError(f"negotiations by {' and '.join(sorted(names))} cannot be measured together")
    return names.pop()


def _rehearsed(role: Role, terms: Terms, name: MethodName, options: dict[str, Any]) -> Choices:
    """The party's choices in a rehearsal, if they can work. What a rehearsal makes up need not be given."""
    method, limits = METHODS.get(name), Limits(max_rounds=terms.max_rounds)
    choices = Choices(role=role, terms=replace(terms, valid_from=None), method=name, limits=limits, **options)
    if method and choices.observed is not None and not method.shares_savings:
        raise InputError("a rehearsal has a use for observed traffic only under the savings method")
    exact = bool(method and method.posts_costs and role is Role.CDN and not choices.protection)
    observed = "made up" if method and method.shares_savings else None
    check_choices(
        replace(choices, mediator="third-party", knows_mediator=True, exact_costs=exact, observed=observed)
    )
    return choices


def _under_ccr(party: Party, negotiations: int) -> Leakage:
    seen = "the mediator sees every margin, and the counterparty only the market and the result"
    if isinstance(party, Cdn):
        raise InputError(f"a negotiation by CCR has no proposals to read: {seen}")
    candidates = sum(block.public.candidates for block in party.blocks)
    return Leakage(role="cp", negotiations=negotiations, candidates=candidates, notes=(f"Under CCR {seen}.",))


def _measure_kept(
    party: Party,
    shown: Party,
    paths: Sequence[Path],
    protection: Protection | None,
    keyed: bool,
    workers: Workers,
) -> Leakage:
    notes: list[str] = []
    views = [_kept(path, shown, protection, keyed, notes, workers) for path in paths]
    for path, view in zip(paths, views, strict=True):
        if not view.market.is_same(views[0].market):
            raise InputError(
                f"{path} has other users or candidates than {paths[0]}, so they cannot be pooled"
            )
    return measure(party, views, shown, protection.scale if protection else 0.0, notes)


def measure(
    party: Party, views: Sequence[View], shown: Party, noise: float, notes: Sequence[str] = ()
) -> Leakage:
    """Score what the views of DCR give away. `shown` is the party's noisy copy, for the figures under `whole_copy`."""
    market, role = views[0].market, role_of(party)
    truth = Truth.of(party, market)
    prior = truth.prior(noise)
    inferred = infer(views, prior)
    limit = from_whole_copy(role, market, Truth.of(shown, market).values, prior) if noise else None
    first = next((view for view in views if view.deal), None)
    whole_gain = first and not (first.terms.caching and role is Role.CDN)
    gain = truth.gain(first.terms.price, first.deal) if whole_gain and first and first.deal else None
    proposals = sum(len(view.moves) for view in views)
    if not proposals:
        notes = [
            *notes,
            "This side made no proposal, so there was nothing to read. Other terms may expose more.",
        ]
    if inferred.contradicted:
        notes = [
            *notes,
            f"For {inferred.contradicted:,} users the rounds fit no one set of margins, as when a floor binds or "
            "the caches change. Only their earlier rounds were read, so more may be exposed than is shown.",
        ]
    return Leakage(
        role=str(role),
        negotiations=len(views),
        proposals=proposals,
        candidates=len(truth.values),
        pinned=int(inferred.pinned.sum()),
        scale_source=inferred.scale_source,
        amounts=truth.amounts(guess(market, prior), inferred, limit),
        cached=truth.cached(inferred),
        gain=gain,
        inferred_gain=None if gain is None else inferred.gain,
        notes=tuple(notes),
    )


def _check(
    party: Party,
    kept: bool,
    terms: Terms | None,
    against: Party | None,
    nights: int,
    disclose: str,
    seed: int,
) -> None:
    if not isinstance(party, Party):
        raise InputError(f"party must be a ContentProvider or Cdn, not a {type(party).__name__}")
    refusals = {
        "give either kept transcripts, or terms (a price, and a discount or a share) to rehearse on": kept
        == bool(terms),
        "a counterparty, nights and a disclosure belong to a rehearsal, not to kept transcripts": kept
        and (against, nights, disclose) != (None, 1, "relative"),
        "the counterparty to rehearse against must have the other role": against is not None
        and (not isinstance(against, Party) or role_of(against) is role_of(party)),
        f"nights must be a whole number from 1 to {MAX_NIGHTS}": not isinstance(nights, Integral)
        or not 1 <= nights <= MAX_NIGHTS,
        f"disclose must be one of {', '.join(get_args(Disclosure))}": disclose not in get_args(Disclosure),
        "seed must be a whole number from 0 up": not isinstance(seed, Integral) or seed < 0,
    }
    if problems := [problem for problem, applies in refusals.items() if applies]:
        raise InputError(*problems)


def _pairs(
    shown: Party, against: Party | None, terms: Terms, nights: int, random: np.random.Generator
) -> Iterator[tuple[ContentProvider, Cdn]]:
    """The two parties of each night's rehearsal."""
    if against is None:
        against = (
            made_up_provider(shown, terms, random)
            if isinstance(shown, Cdn)
            else made_up_cdn(shown, terms, random)
        )
    for night in range(nights):
        drift = Protection(_DRIFT * terms.price, 1, key=random.bytes(KEY_BYTES))
        other = drift.noisy_copy(against) if night else against
        provider, cdn = (other, shown) if isinstance(shown, Cdn) else (shown, other)
        assert isinstance(provider, ContentProvider) and isinstance(cdn, Cdn)
        yield provider, cdn


def _rehearsals(
    shown: Party,
    pairs: Iterable[tuple[ContentProvider, Cdn]],
    terms: Terms,
    disclose: Disclosure,
    workers: Workers,
) -> list[View]:
    views = []
    for provider, cdn in pairs:
        views.append(rehearse(role_of(shown), provider, cdn, terms, disclose, workers))
        views[-1].market = views[0].market  # One copy serves them all.
    return views


def _kept(
    path: Path, shown: Party, protection: Protection | None, keyed: bool, notes: list[str], workers: Workers
) -> View:
    role = role_of(shown)
    view, statement = read_view(path, role, workers)
    if getattr(statement, role).noisy != (protection is not None):
        raise InputError(
            f"this side negotiated {path} without protection: leave out --protect"
            if protection
            else f"this side negotiated {path} on a noisy copy: give its --protect and --epsilon"
        )
    if isinstance(shown, ContentProvider):
        own = PublicMarket.of(shown.catalogue, (block.public for block in shown.blocks))
        if not own.is_same(view.market):
            raise InputError(
                f"{path} was negotiated on other users, candidates or items than these tables have, or on "
                "another baseline. If it was negotiated with --baseline, give that here too"
            )
    beside = kept_transcript(path)[0].with_name(INPUTS_OPENING)
    opening = Opening.of_inputs(beside) if keyed and beside.exists() else None
    if opening and opening.role is role and not opens(opening, shown, statement, workers):
        notes.append(
            f"These are not the very inputs that {path} was negotiated on. "
            "A value that has changed since then counts as missed."
        )
    return view
