"""Verifying an output folder, a log or a lone agreement, offline."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qpq_protocol._util.files import StrPath, file_digest
from qpq_protocol._util.folder import (
    AGREEMENT,
    BLOCKS,
    GAIN_OPENING,
    INPUTS_OPENING,
    LOG,
    POLICY_CSV,
    POLICY_OPENING,
    RANKER,
    SEALED,
)
from qpq_protocol.audit.agreement import Agreement
from qpq_protocol.audit.log import check_log
from qpq_protocol.audit.openings import OpenedGain, Opening, open_gain
from qpq_protocol.audit.signers import PartyTrust, PartyTrustLike, Signers
from qpq_protocol.compute.workers import Threads
from qpq_protocol.errors import InputError, VerificationError
from qpq_protocol.market.model import Role
from qpq_protocol.market.ranking.rule import RankingRule
from qpq_protocol.market.terms import Terms
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.chain import CertificateError
from qpq_protocol.protocol.methods.registry import Referee
from qpq_protocol.protocol.methods.tariff.referee import TariffReferee
from qpq_protocol.protocol.rules import Violation

if TYPE_CHECKING:
    from qpq_protocol.audit.replay import AuditInputs, Replay, Replayed
    from qpq_protocol.bargaining.party_model import SolverFactory
    from qpq_protocol.market.cdn import Cdn
    from qpq_protocol.market.noise.protection import Protection
    from qpq_protocol.market.provider import ContentProvider
    from qpq_protocol.market.tariff.totals import TariffDeal

_IDS_UNSEALED = (
    f"In {POLICY_CSV}, the items and probabilities are the signed ones, but the user ids were not checked. "
    f"Only the seal of the provider's {LOG} covers them: verify its whole folder."
)


@dataclass(frozen=True, kw_only=True)
class Verified:
    """What the two parties signed.

    Attributes:
        outcome: With each gain only in the form that its party disclosed.
        terms: The overlap of the two sides' terms.
        cp: The name that the provider's certificate gives itself. It proves nothing.
        cdn: The same for the CDN.
        cp_signer: The trusted pin or names that the provider's signature matched, in words.
        cdn_signer: The same for the CDN.
        roles_checked: Whether each signer was trusted for its own role, and not by one list for both.
        method: "dcr", "ccr", "tariff" or "savings".
        policy_digest: In hex, as the statement has it. Where the policy did not cross, it is salted.
        checked: The names of the files that were found and checked.
        partly_checked: Those of them that hold something which no signature covers.
        notes: What was not checked, for the reader.
        opened_gain: What a gain opening showed, if one was given.
        replayed: What a replay showed, if inputs were given.
    """

    outcome: Outcome
    terms: Terms
    cp: str
    cdn: str
    cp_signer: str
    cdn_signer: str
    roles_checked: bool
    method: str
    policy_digest: str
    checked: tuple[str, ...]
    partly_checked: tuple[str, ...]
    notes: tuple[str, ...]
    opened_gain: OpenedGain | None = None
    replayed: "Replayed | None" = None


@dataclass(frozen=True, kw_only=True)
class VerifiedFiles:
    """What `verify_files` found."""

    agreement: Agreement
    signers: Signers | None
    """Who signed, or None if no trust was given."""
    checked: tuple[str, ...]
    partly_checked: tuple[str, ...]
    notes: tuple[str, ...]
    """What no signature covers in the files that are there."""
    referee: Referee | None
    """The method's referee, after it has read the log and any blocks beside it. None without a log."""

    @property
    def tariff_deal(self) -> "TariffDeal | None":
        """The tariff and its totals. None unless this is a deal under a tariff, with its log and blocks at hand."""
        is_deal = self.agreement.statement.agreed
        return self.referee.deal if isinstance(self.referee, TariffReferee) and is_deal else None


def verify(
    path: StrPath,
    trust: PartyTrustLike,
    *,
    gain_opening: StrPath | None = None,
    inputs: "ContentProvider | Cdn | None" = None,
    inputs_opening: StrPath | None = None,
    protection: "Protection | None" = None,
    solver: "SolverFactory | None" = None,
    observed: Any = None,
) -> Verified:
    """Check a folder, an `audit.jsonl` or an `agreement.json`, and any `policy.csv` beside it.

    Args:
        path: An output folder, or one of those two files.
        trust: `{"cp": ..., "cdn": ...}`, each a certificate, several of them, or a `Trust`. One list that
            covers both parties also works, but leaves their roles unchecked.
        gain_opening: A party's `gain-opening.json`, to open its commitment to a gain.
        inputs: A party's tables, to replay its part of the kept transcript. That shows that its proposals and
            its reported gain came from the inputs that it committed to, but not that those were true.
        inputs_opening: That party's `inputs-opening.json`, if it is not in the folder.
        protection: That party's protection, with its key.
        solver: That party's own solver.
        observed: Under the savings method, the CDN's deliveries, to check the references that it posted.

    Raises:
        VerificationError: A file is not what was signed, or a signer is not trusted for its role. The
            message names the first bad record.
        InputError: A file is missing or cannot be read.
    """
    if inputs is None and (inputs_opening or protection or solver or observed is not None):
        raise InputError(
            "an inputs opening, a protection, a solver or observed traffic is of use only with inputs to replay"
        )
    files = verify_files(Path(path), PartyTrust.of(trust))
    agreement, signers = files.agreement, files.signers
    assert signers
    gain = None if gain_opening is None else Opening.of_gain(Path(gain_opening))
    opened, replayed = open_gain(gain, agreement.statement) if gain else None, None
    notes = [*signers.notes, *files.notes]
    if inputs is not None:
        from qpq_protocol.audit.replay import AuditInputs  # Only now, since the solver is slow to import.
        from qpq_protocol.market.deliveries import Deliveries

        log, _ = kept_transcript(Path(path))
        opening = Opening.of_inputs(Path(inputs_opening or log.with_name(INPUTS_OPENING)))
        beside = opening.path.with_name(GAIN_OPENING)
        if not gain and beside.exists():
            gain = Opening.of_gain(beside)
            opened = open_gain(gain, agreement.statement)
        metered = None if observed is None else Deliveries.load(observed)
        replay = _replay(log, AuditInputs(inputs, opening, gain, protection, solver, metered), agreement)
        replayed, notes = replay.result, notes + replay.notes
    return Verified(
        outcome=agreement.outcome,
        terms=agreement.terms,
        cp=agreement.chains[Role.CP].name,
        cdn=agreement.chains[Role.CDN].name,
        cp_signer=str(signers.cp),
        cdn_signer=str(signers.cdn),
        roles_checked=signers.roles_checked,
        method=agreement.method.name,
        policy_digest=agreement.statement.policy_digest.hex(),
        checked=files.checked,
        partly_checked=files.partly_checked,
        notes=tuple(notes),
        opened_gain=opened,
        replayed=replayed,
    )


def kept_transcript(path: Path) -> tuple[Path, Path]:
    """The log and the blocks in a folder, or beside one of its files."""
    folder, log, _ = _locate(path)
    log, blocks = log or folder / LOG, folder / BLOCKS
    if not (log.is_file() and blocks.is_file()):
        raise InputError(
            f"{folder} holds no kept transcript ({LOG} and {BLOCKS}): negotiate with --keep-transcript, "
            "or use the folder of another node that did"
        )
    return log, blocks


def signed_price(path: Path) -> float | None:
    """The price in the agreement at or beside `path`, if there is one. Who signed it is not checked."""
    agreement = (path if path.is_dir() else path.parent) / AGREEMENT
    return Agreement.load(agreement).terms.price if agreement.is_file() else None


def _replay(log: Path, evidence: "AuditInputs", agreement: Agreement) -> "Replay":
    from qpq_protocol.audit.replay import Replay

    with Threads() as workers:
        replay = Replay(evidence, agreement.statement, workers)
        result = check_log(log, None, transcript=(log.with_name(BLOCKS), workers), observer=replay)
    if Agreement.of(result.negotiation).payload != agreement.payload:
        raise VerificationError(f"{log} is not the log of the agreement beside it")
    return replay


def verify_files(path: Path, trust: PartyTrust | None) -> VerifiedFiles:
    """Verify the files at `path` against each other. Without `trust`, who made the signatures is not checked."""
    folder, log, document = _locate(path)
    checked: list[str] = []
    agreement, sealed, sealer, referee = None, {}, None, None
    if log:
        blocks = folder / BLOCKS
        with Threads() as workers:
            result = check_log(log, trust, transcript=(blocks, workers) if blocks.exists() else None)
        checked += [log.name, BLOCKS] if blocks.exists() else [log.name]
        agreement, sealed, sealer = Agreement.of(result.negotiation), result.files, result.owner
        referee = result.negotiation.referee
    if document:
        stated = Agreement.load(document)
        if agreement and stated.payload != agreement.payload:
            raise VerificationError(f"{document} is not the agreement that {log} records")
        agreement = stated
        checked.append(document.name)
    assert agreement
    try:
        agreement.check()
        signers = agreement.signers(trust) if trust else None
    except (CertificateError, Violation) as error:
        raise VerificationError(f"{document or log}: {error}") from None
    if (policy := folder / POLICY_CSV).exists():
        from qpq_protocol.audit.policy_file import check_policy_file  # The table reader is slow to import.

        check_policy_file(policy, agreement.statement.policy_digest, _policy_salt(folder, agreement))
        checked.append(POLICY_CSV)
    present = [name for name in SEALED if (folder / name).exists()]
    for name in present:
        if name in sealed:
            if file_digest(folder / name) != sealed[name]:
                raise VerificationError(f"{folder / name} has changed since the log's owner sealed it")
            checked.append(name)
    if RANKER in present:
        _check_ranker(folder / RANKER, agreement, is_sealed=RANKER in sealed, has_log=bool(log))
    # The signed digest numbers the users. Only the provider knows their ids, and only its seal covers them.
    ids_unsealed = POLICY_CSV in present and not (POLICY_CSV in sealed and sealer is Role.CP)
    notes = [_IDS_UNSEALED] if ids_unsealed else []
    if unsealed := [name for name in present if name not in checked]:
        notes.append(f"Not checked, for want of a log that seals them: {', '.join(unsealed)}.")
    return VerifiedFiles(
        agreement=agreement,
        signers=signers,
        checked=tuple(dict.fromkeys(checked)),
        partly_checked=(POLICY_CSV,) if ids_unsealed else (),
        notes=tuple(notes),
        referee=referee,
    )


def _check_ranker(path: Path, agreement: Agreement, *, is_sealed: bool, has_log: bool) -> None:
    """Raise `VerificationError` unless `ranker.json` belongs to this agreement.

    The provider's seal ties the two together. Without the log, only the rule's own word does.
    """
    if is_sealed:
        return
    try:
        is_own = not has_log and RankingRule.load(path).negotiation_id == agreement.outcome.negotiation_id
    except InputError as error:
        raise VerificationError(str(error)) from None
    if not is_own:
        raise VerificationError(f"{path} is not the rule of this negotiation")


def _policy_salt(folder: Path, agreement: Agreement) -> bytes | None:
    """The salt that opens the signed commitment to the policy. None where the statement holds a plain digest."""
    if not agreement.method.posts_costs:
        return None
    if not (path := folder / POLICY_OPENING).exists():
        raise VerificationError(
            f"{folder / POLICY_CSV} cannot be checked without the provider's {POLICY_OPENING} beside it"
        )
    opening = Opening.of_policy(path)
    opening.require_same_negotiation(agreement.statement)
    return opening.salt


def _locate(path: Path) -> tuple[Path, Path | None, Path | None]:
    """The folder, and the log and the agreement to check."""
    if path.is_file():
        return (path.parent, path, None) if path.suffix == ".jsonl" else (path.parent, None, path)
    log, document = (path / name if (path / name).is_file() else None for name in (LOG, AGREEMENT))
    if not (log or document):
        raise InputError(
            f"{path} holds neither {LOG} nor {AGREEMENT}" if path.exists() else f"{path} does not exist"
        )
    return path, log, document
