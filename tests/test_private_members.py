"""The private members of argparse, ssl and Numba that the package uses. A new version may move any of them."""

import argparse
import pickle
import ssl

import pytest

from qpq_protocol.transport.endpoint import Endpoint
from qpq_protocol.transport.probe import shown_chain
from tests.peers import ANY_PORT
from tests.pki.authority import Issued

ARGPARSE = {
    "_actions, in cli/check.py": lambda parser, flag, group: flag in parser._actions,
    "_mutually_exclusive_groups, in cli/check.py": lambda parser, flag, group: (
        parser._mutually_exclusive_groups == [group]
    ),
    "_option_string_actions, in cli/config.py": lambda parser, flag, group: (
        parser._option_string_actions["--flag"] is flag
    ),
    "_AppendAction, in cli/config.py": lambda parser, flag, group: isinstance(flag, argparse._AppendAction),
}


@pytest.mark.parametrize("member", ARGPARSE)
def test_argparse_still_has(member):
    parser = argparse.ArgumentParser()
    group = parser.add_mutually_exclusive_group()
    flag = group.add_argument("--flag", action="append")
    assert ARGPARSE[member](parser, flag, group), f"argparse has changed {member}"


def test_ssl_shows_a_whole_chain_before_the_handshake_ends():
    """Before Python 3.13, transport/probe.py needs the private `SSLObject._sslobj` for that."""
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_bio(
        ssl.MemoryBIO(), ssl.MemoryBIO(), server_hostname="a"
    )
    assert hasattr(getattr(tls, "_sslobj", tls), "get_unverified_chain"), "ssl has moved get_unverified_chain"
    identity = Issued("cdn.example", Issued("Issuer", Issued("Root", ca=True), ca=True)).identity
    endpoint = Endpoint(ANY_PORT, identity, identity.certificate, lambda _: None, lambda *_: None)
    try:
        assert shown_chain(endpoint.address, "cdn.example", None).der == identity.chain.der
    finally:
        endpoint.close()


def test_numba_still_has_what_the_kernel_cache_builds_on():
    """compute/kernel_cache.py takes the place of a dispatcher's `_cache`, and stores what `_reduce` gives."""
    import numba
    from numba.core.caching import NullCache
    from numba.core.compiler import CompileResult
    from numba.core.serialize import dumps

    asked = []

    class Spy(NullCache):
        def load_overload(self, sig, target_context):
            asked.append(target_context)

        def save_overload(self, sig, cres):
            asked.append(cres)

    doubled = numba.njit(lambda value: 2 * value)
    assert isinstance(getattr(doubled, "_cache", None), NullCache), "Numba has moved Dispatcher._cache"
    doubled._cache = Spy()
    assert doubled(21) == 42 and len(asked) == 2, "Numba no longer calls load_overload and save_overload"
    context, result = asked
    for owner, name in (
        (result, "_reduce"),
        (CompileResult, "_rebuild"),
        (result.library, "has_dynamic_globals"),
    ):
        assert hasattr(owner, name), f"Numba has moved {name}"
    assert CompileResult._rebuild(context, *pickle.loads(dumps(result._reduce()))).entry_point(4) == 8
    assert hasattr(context.codegen(), "magic_tuple"), (
        "Numba has moved magic_tuple, which compute/fingerprint.py uses"
    )
