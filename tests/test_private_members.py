"""The private members of the standard library that the package uses. A new Python may move any of them."""

import argparse
import ssl

import pytest

from qpq_protocol.transport.endpoint import Endpoint
from qpq_protocol.transport.probe import shown_chain
from tests.peers import ANY_PORT
from tests.transport.authority import Issued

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
