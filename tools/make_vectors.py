"""Write the test vectors. Run it again whenever the wire format or the arithmetic changes."""

import hashlib
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from qpq_protocol.audit.views import view
from qpq_protocol.conformance.honest_nodes import HonestNodes
from qpq_protocol.conformance.identities import blank_certificate, new_identity
from qpq_protocol.conformance.market import DISCOUNT, NO_DEAL_DISCOUNTS, PRICE, THIN_DISCOUNT, SampleMarket
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.market.model import UNIT, Allocation, Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.pki.chain import Chain
from qpq_protocol.pki.identity import Identity
from qpq_protocol.protocol import envelope, opening, packing
from qpq_protocol.protocol.methods.lists.blocks import decode_start
from qpq_protocol.protocol.policy_digest import Entries, policy_digest

FOLDER = Path(__file__).parents[1] / "qpq_protocol/conformance/vectors"
SEED, NOW = "qpq test vectors ", 1_800_000_000
FIRST_FEATURES = ("caching", "ccr", "discount-range", "fixed-penalty", "unequal-power", "warm-start")
"""What the hellos list in the vectors of release 0.1, which must stay as they are."""
RUNS = {
    "fixed discount": Setup(Role.CP),
    "no common gain": Setup(Role.CP, terms=Terms(PRICE, NO_DEAL_DISCOUNTS["no_common_gain"])),
    "discount range": Setup(Role.CP, terms=Terms(PRICE, (0.1, 0.4))),
    "fixed penalty": Setup(Role.CP, terms=Terms(PRICE, DISCOUNT, fixed_penalty=0.25, max_rounds=4)),
    "warm start": Setup(Role.CP, warm=True),
}
ANCHORED_RUNS = {
    "an early restart": Setup(Role.CP, terms=Terms(PRICE, THIN_DISCOUNT)),
    "a late restart": Setup(Role.CP, terms=Terms(PRICE, (0.1, 0.4), tolerance=1e-15, max_rounds=44)),
    "a warm start": Setup(Role.CP, terms=Terms(PRICE, DISCOUNT, tolerance=1e-15, max_rounds=32), warm=True),
}


def identity(name: str, curve: ec.EllipticCurve | None = None) -> Identity:
    secret = int.from_bytes(hashlib.sha256((SEED + name).encode()).digest())
    key = ec.derive_private_key(secret, curve or ec.SECP256R1())
    certificate = blank_certificate(name, key).sign(key, hashes.SHA256(), ecdsa_deterministic=True)
    return Identity(Chain([certificate]), key)


def negotiate(market: SampleMarket, setup: Setup) -> HonestNodes:
    identities = {role: identity(str(role)) for role in (setup.role, *setup.others)}
    return HonestNodes(market, setup, identities, SEED.encode(), lambda: NOW).rehearse()


def envelopes(nodes: HonestNodes) -> dict[str, Any]:
    payload, cases = nodes.transcript.entries[3].envelope.payload, []
    for signer in (identity("p256"), identity("p384", ec.SECP384R1()), new_identity("rsa", "rsa")):
        signature = signer.sign(envelope.signed_bytes(envelope.MESSAGE_TYPE, payload))
        for what, kind, body in (
            ("as signed", envelope.MESSAGE_TYPE, payload),
            ("another type", envelope.STATEMENT_TYPE, payload),
            ("another payload", envelope.MESSAGE_TYPE, payload + b"\0"),
        ):
            signed = {
                "payload_type": kind,
                "payload": body,
                "signed_bytes": envelope.signed_bytes(kind, body),
            }
            who = {"name": signer.name, "case": what, "certificate": signer.chain.der[0]}
            cases.append({**who, **signed, "signature": signature, "valid": what == "as signed"})
    return {"envelopes": cases}


def digests() -> dict[str, Any]:
    a, b, c = (bytes(range(start, start + 32)) for start in (0, 32, 64))
    ids, users, items, units = ["a", "\uff5a", "\U0001f3ac"], [0, 1, 1], [1, 0, 2], [UNIT, 1, UNIT - 1]
    rows = Entries(2, np.array(users, np.int32), np.array(items, np.int32), np.array(units) / UNIT)
    entries = [{"user": u, "item": ids[i], "units": n} for u, i, n in zip(users, items, units, strict=True)]
    values, empty = [0, 1, 129, 300, 20_000, 2**31 - 1], envelope.EMPTY_TRANSCRIPT
    return {
        "transcript": {"empty": empty, "payload": a, "digest": envelope.extend_transcript(empty, a)},
        "negotiation": [{"nonces": n, "digest": envelope.negotiation_id(n)} for n in ([a, b], [a, b, c])],
        "policy": {"entries": entries, "digest": policy_digest(ids, [rows])},
        "inputs": {"salt": a, "inputs_digest": b, "digest": envelope.inputs_commitment(a, b)},
        "gain": {
            "salt": a,
            "gain": 0.1,
            "baseline_utility": 2.5,
            "digest": envelope.gain_commitment(a, 0.1, 2.5),
        },
        "packed": {
            "values": values,
            "varints": packing.pack_varints(np.array(values, np.int32)),
            "steps": packing.pack_steps(np.array(values, np.int32)),
            "not_one_varint": ["", "80", "0000", "8080808008", "808080808000"],
        },
    }


def sparse(policy: Allocation) -> dict[str, Any]:
    return {"positions": policy.positions, "units": np.rint(policy.probabilities * UNIT).astype(int)}


def rulings(market: SampleMarket, name: str, setup: Setup) -> dict[str, Any]:
    played = negotiate(market, setup)
    nodes, rounds, start = played.another(), [], None
    for entry, blocks in zip(played.transcript.entries, played.blocks, strict=True):
        nodes.accept(entry.envelope, blocks)
        if entry.body == "market" and setup.warm:
            starts = map(decode_start, blocks[-len(nodes.lists.blocks) :], nodes.lists.blocks)
            start = [{**vars(s), "policy": sparse(s.policy), "duals": vars(s.duals)} for s in starts]
        elif entry.body == "ruling":
            offers = {
                str(role): {
                    "policy": [*map(sparse, offer.policy)],
                    "rebate": offer.rebate,
                    **vars(offer.report),
                }
                for role, offer in nodes.dcr.offers.items()
            }
            rounds.append(
                {**offers, "discount": nodes.rounds[-1].discount, "ruling": view(entry.message.ruling, 1)}
            )
    return {
        "name": name,
        "terms": view(nodes.negotiation.joint.to_wire(), version=1),
        "sizes": nodes.lists.catalogue.sizes,
        "blocks": [vars(block) for block in nodes.lists.blocks],
        "start": start,
        "rounds": rounds,
    }


def transcript(nodes: HonestNodes) -> dict[str, Any]:
    """Every message of a negotiation, with views in the oldest format that shows its method."""
    steps = zip(nodes.transcript.entries, nodes.blocks, nodes.transcript.hashes[1:], strict=True)
    return {
        "signers": [{"name": who.name, "certificate": who.chain.der[0]} for who in nodes.identities.values()],
        "messages": [
            {
                "view": view(e.message, nodes.negotiation.joint.method.format_version),
                "envelope": e.envelope.SerializeToString(),
                "blocks": blocks,
                "hash": hashed,
            }
            for e, blocks, hashed in steps
        ],
    }


def render(value: Any, indent: str = "") -> str:
    """JSON with each list of numbers on one line."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    inner = indent + " "
    if isinstance(value, dict):
        parts, ends = [f"{json.dumps(key)}: {render(part, inner)}" for key, part in value.items()], "{}"
    elif isinstance(value, list) and value and not isinstance(value[0], int | float):
        parts, ends = [render(part, inner) for part in value], "[]"
    else:
        return json.dumps(value.hex() if isinstance(value, bytes) else "inf" if value == np.inf else value)
    return ends[0] + ",".join(f"\n{inner}{part}" for part in parts) + f"\n{indent}{ends[1]}"


def contents() -> dict[str, dict[str, Any]]:
    """What each file holds, by its name."""
    with tempfile.TemporaryDirectory() as folder:
        market = SampleMarket(Path(folder))
    with mock.patch.object(opening, "FEATURES", FIRST_FEATURES):
        whole = negotiate(market, replace(RUNS["fixed discount"], mediator=Role.MEDIATOR))
        original = [rulings(market, name, setup) for name, setup in RUNS.items()]
    return {
        "envelopes": envelopes(whole),
        "digests": digests(),
        "rulings": {"runs": original},
        "anchored-rulings": {"runs": [rulings(market, name, setup) for name, setup in ANCHORED_RUNS.items()]},
        "transcript": transcript(whole),
    }


def main() -> None:
    for name, content in contents().items():
        (FOLDER / f"{name}.json").write_text(
            render({"format": f"qpq-{name}-vectors", "version": 1, **content}) + "\n"
        )


if __name__ == "__main__":
    main()
