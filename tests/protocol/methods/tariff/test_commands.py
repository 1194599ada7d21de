"""The tariff as real processes: the two example scripts, and the commands."""

import json
from pathlib import Path

import pytest

from qpq_protocol.cli.main import main
from qpq_protocol.experiments.scenarios import synthetic
from tests.markets import CASES
from tests.peers import ANY_PORT, Process, qpq

EXAMPLES = Path(__file__).parents[4] / "examples"


def test_the_two_example_scripts_agree(stage):
    synthetic(500).save(stage.folder / "market")
    with Process(ANY_PORT, program=[EXAMPLES / "tariff_cdn.py"], cwd=stage.folder) as cdn:
        address = cdn.popen.stdout.readline().split()[-1]
        provider = qpq(address, program=[EXAMPLES / "tariff_provider.py"], cwd=stage.folder)
        assert (provider.status, cdn.finish().status) == (0, 0)
    assert "Agreed. The provider gains" in provider.stdout and "Agreed. The CDN gains" in cdn.stdout
    assert stage.verify("tariff/cp").policy_digest == stage.verify("tariff/cdn").policy_digest


def test_a_server_takes_the_method_and_its_settings_from_its_file(stage):
    expected = json.loads((CASES / "uneven/expected.json").read_text())
    lines = [
        'listen = "127.0.0.1:0"',
        'role = "cdn"',
        f'data = "{CASES / "uneven/cdn"}"',
        'identity = "certs/cdn"',
    ]
    lines += [
        'out = "served"',
        *(f"{name} = {expected[name]}" for name in ("price", "discount")),
        'method = "tariff"',
        "exact_costs = true",
    ]
    (stage.folder / "serve.toml").write_text(
        "\n".join([*lines, "[partners.cp]", 'trust = "certs/cp/cert.pem"'])
    )
    with Process("serve", stage.folder / "serve.toml") as server:
        words = "--method=tariff", "--min-users=5", "--connect", server.address()
        provider = qpq(*stage.flags("cp", "uneven"), *words)
    assert provider.json["money"]["cp"] == pytest.approx(expected["gain"]["cp"], 1e-6)


def test_a_cdn_that_chose_neither_noise_nor_exact_costs_is_refused_before_it_listens(stage, capsys):
    assert main([*map(str, stage.flags("cdn")), "--method=tariff", "--listen", ANY_PORT]) == 2
    printed = capsys.readouterr().err
    assert "--exact-costs" in printed and "Listening" not in printed
