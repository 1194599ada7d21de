"""Whether a chain leads to a trusted CA. `cryptography`'s verifier builds and judges the path."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import combinations

from cryptography import x509
from cryptography.x509 import verification
from cryptography.x509.oid import ExtendedKeyUsageOID

from qpq_protocol._util.text import quoted
from qpq_protocol.pki.chain import UNREADABLE, CertificateError, Chain, extension, is_issued_by
from qpq_protocol.pki.support import called, unsupported_in_caller, unsupported_in_issuer, unsupported_in_path

_TLS_PURPOSES = (ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH)
_NOT_FOR_TLS = "its extended key usage, or an issuer's, allows neither serverAuth nor clientAuth"
_BROKEN_CONSTRAINT = ("no permitted name constraints matched", "excluded name constraint matched")
"""The verifier's words for a name that an issuer may not certify."""


def check_issuers(chain: Chain, authorities: Sequence[x509.Certificate], moment: datetime) -> None:
    """Raise `CertificateError` unless one of the CAs vouches for the certificate's names, for use in TLS.

    A signature does not show which end of the connection its signer was, so either purpose will do.
    """
    try:
        path = _verified_path(chain, authorities, moment)
        # Old releases of the verifier let a critical constraint on directory names pass unchecked.
        if cause := next((cause for issuer in path[1:] for cause in unsupported_in_issuer(issuer)), None):
            raise _needs_a_pin(chain, cause)
        _check_subjects(chain, path)
    except UNREADABLE:
        raise CertificateError(f"an issuer of the certificate {chain} is malformed") from None
    _check_common_name(chain, path)


def check_own_constraints(chain: Chain) -> None:
    """Raise `CertificateError` if the chain breaks its intermediates' name constraints.

    gRPC refuses such a chain even where its first certificate is pinned.
    """
    if not chain.intermediates:
        return
    path = (chain.leaf, *chain.intermediates)
    with suppress(*UNREADABLE):
        _check_subjects(chain, path)
        if any(re.fullmatch(r"[\w-]+(\.[\w-]+)+", name, re.ASCII) for name in chain.common_names):
            _check_common_name(chain, path)  # gRPC minds only a common name that looks like a host's.
    problem = _verify(chain, path[-1:], datetime.now(UTC))
    if isinstance(problem, str) and any(words in problem for words in _BROKEN_CONSTRAINT):
        raise CertificateError(
            f"the certificate {chain} bears a name that its issuers' name constraints forbid"
        )


def why_only_a_pin(chain: Chain, *, listening: bool) -> str | None:
    """Why a partner must pin this chain and cannot trust it through its CA, as far as the chain itself shows."""
    with suppress(*UNREADABLE):
        if chain.leaf.issuer != chain.leaf.subject:
            causes = [*unsupported_in_path(chain.certificates)]
            if not listening:
                causes += unsupported_in_caller(chain.intermediates)
            return next(iter(causes), None)
    return None


def _verified_path(
    chain: Chain, authorities: Sequence[x509.Certificate], moment: datetime
) -> list[x509.Certificate]:
    """The path from the certificate to one of the CAs. Raises `CertificateError`, with the cause, if there is none."""
    result = _verify(chain, authorities, moment)
    if not isinstance(result, str):
        return result
    if result == _NOT_FOR_TLS:
        raise CertificateError(f"the certificate {chain} is not meant for TLS: {_NOT_FOR_TLS}")
    path = _likely_path(chain, authorities)
    if path and (cause := next(unsupported_in_path(path), None)):
        raise _needs_a_pin(chain, cause)
    hint = "" if path else ": it is from another CA, or lacks an intermediate"
    raise CertificateError(
        f"the certificate {chain} does not lead to a trusted CA{hint} ({quoted(result, 300)})"
    )


def _verify(
    chain: Chain, authorities: Sequence[x509.Certificate], moment: datetime
) -> list[x509.Certificate] | str:
    """The path that the verifier accepts for either purpose, or else its complaint."""
    builder = verification.PolicyBuilder().store(verification.Store(list(authorities))).time(moment)
    problems = []
    for purpose in _TLS_PURPOSES:
        verifier = builder.extension_policies(**_policies(purpose)).build_client_verifier()
        try:
            return verifier.verify(chain.leaf, list(chain.certificates[1:])).chain
        except (verification.VerificationError, *UNREADABLE) as error:
            problems.append(str(error))
    return next((problem for problem in problems if _NOT_FOR_TLS not in problem), _NOT_FOR_TLS)


def _likely_path(chain: Chain, authorities: Sequence[x509.Certificate]) -> list[x509.Certificate]:
    """The chain up to the first trusted CA that it names as an issuer, or nothing. It serves only to explain."""
    for length, certificate in enumerate(chain.certificates, start=1):
        if named := [authority for authority in authorities if authority.subject == certificate.issuer]:
            signer = next(
                (authority for authority in named if is_issued_by(certificate, authority)), named[0]
            )
            return [*chain.certificates[:length], signer]
    return []


def _needs_a_pin(chain: Chain, cause: str) -> CertificateError:
    return CertificateError(f"the certificate {chain} cannot be checked against a CA, only pinned: {cause}")


def _check_common_name(chain: Chain, path: Sequence[x509.Certificate]) -> None:
    """Refuse a bare common name under name constraints, which the verifier applies to alternative names only."""
    if chain.alternative_names is None and any(
        extension(issuer, x509.NameConstraints) for issuer in path[1:]
    ):
        raise CertificateError(
            f"the certificate {chain} has only a common name, which does not count under a CA with name "
            "constraints: it needs a subject alternative name"
        )


def _check_subjects(chain: Chain, path: Sequence[x509.Certificate]) -> None:
    """Apply the issuers' constraints on directory names to the subjects below them, which the verifier omits."""
    for below, issuer in combinations(path, 2):
        constraints = extension(issuer, x509.NameConstraints)
        # RFC 5280 exempts an empty subject, and a CA's certificate for its own new key.
        if not constraints or not below.subject or (below != path[0] and below.subject == below.issuer):
            continue
        permitted, excluded = (
            [
                _is_under(below.subject, name.value)
                for name in names or ()
                if isinstance(name, x509.DirectoryName)
            ]
            for names in (constraints.permitted_subtrees, constraints.excluded_subtrees)
        )
        if (permitted and not any(permitted)) or any(excluded):
            raise CertificateError(
                f"the certificate {chain} is refused: the name constraints of {called(issuer)} forbid the "
                f"subject {called(below)}"
            )


def _is_under(name: x509.Name, base: x509.Name) -> bool:
    """Whether a directory name starts with `base`, whatever their case and spacing."""
    parts, start = (
        [{(part.oid, " ".join(str(part.value).lower().split())) for part in level} for level in each.rdns]
        for each in (name, base)
    )
    return parts[: len(start)] == start


def _policies(purpose: x509.ObjectIdentifier) -> dict[str, verification.ExtensionPolicy]:
    """The verifier's rules on extensions, for one purpose: the web's, less those that only demand a form.

    A company's own certificates often lack an extension that the web demands, or do not mark it critical. The
    verifier enforces CA:TRUE, path lengths and name constraints under any policy.
    """

    def check_leaf(_: object, __: object, purposes: x509.ExtendedKeyUsage | None) -> None:
        if purposes is not None and purpose not in purposes:
            raise ValueError(_NOT_FOR_TLS)

    def check_issuer(_: object, __: object, purposes: x509.ExtendedKeyUsage | None) -> None:
        if purposes is not None and ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE not in purposes:
            check_leaf(_, __, purposes)

    def check_signing(_: object, __: object, usage: x509.KeyUsage | None) -> None:
        if usage is not None and not usage.digital_signature:
            raise ValueError("its key usage lacks digitalSignature")

    def check_issuing(_: object, __: object, usage: x509.KeyUsage | None) -> None:
        if usage is not None and not usage.key_cert_sign:
            raise ValueError("an issuer's key usage lacks keyCertSign")

    policies, either = verification.ExtensionPolicy, verification.Criticality.AGNOSTIC
    return {
        "ca_policy": policies.webpki_defaults_ca()
        .require_present(x509.BasicConstraints, either, None)
        .may_be_present(x509.KeyUsage, either, check_issuing)
        .may_be_present(x509.ExtendedKeyUsage, either, check_issuer)
        .may_be_present(x509.AuthorityKeyIdentifier, verification.Criticality.NON_CRITICAL, None),
        "ee_policy": policies.permit_all()
        .may_be_present(x509.ExtendedKeyUsage, either, check_leaf)
        .may_be_present(x509.KeyUsage, either, check_signing),
    }
