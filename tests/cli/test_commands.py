"""The commands as a user runs them: real processes, over real TLS."""

import json
import os
import pty
import signal
import subprocess
import sys

import pytest

from qpq_protocol.cli.main import COMMANDS, main
from tests.peers import ANY_PORT, CASES, Process, free_address, qpq


def two_processes(cp_words, cdn_words, **options):
    with Process(*cdn_words, "--listen", ANY_PORT, **options) as cdn:
        return qpq(*cp_words, "--connect", cdn.address(), **options), cdn.finish()


@pytest.mark.parametrize("case", sorted(path.name for path in CASES.iterdir()))
def test_every_reference_case_gives_its_result_between_two_processes(stage, case):
    expected = json.loads((CASES / case / "expected.json").read_text())
    # In one case both interpreters start from nothing, as a user's do.
    ended = two_processes(stage.flags("cp", case), stage.flags("cdn", case), fresh=case == "ties")
    results = dict(zip(("cp", "cdn"), ended, strict=True))
    product = 1.0
    for role, process in results.items():
        result = process.json
        assert (process.status, result["status"]) == (0 if expected["gain"][role] else 3, expected["status"])
        assert result["baseline_utility"][role] == pytest.approx(expected["baseline_utility"][role])
        share = expected["gain"][role] / expected["baseline_utility"][role]
        assert all(other.json["gains"][role] == pytest.approx(share, rel=0.015) for other in results.values())
        assert stage.verify(role).outcome.status == expected["status"]
        product *= result["money"][role]
    best = expected["gain"]["cp"] * expected["gain"]["cdn"]
    assert best * (1 - (result["gap"] or 0) - 1e-6) <= product <= best * (1 + 1e-6)
    assert result["converged"]


@pytest.mark.slow
def test_the_demo_needs_no_files_and_its_folders_verify(tmp_path, capsys):
    demo = qpq("demo", "--json", "--out", tmp_path)
    assert (demo.status, demo.json["status"]) == (0, "agreed")
    assert min(demo.json["gains"].values()) > 0
    trust = [f"--trust={tmp_path}/certs/{role}/cert.pem" for role in ("cp", "cdn")]
    assert main(["verify", str(tmp_path / "cdn"), *trust]) == 0
    assert f"CDN gains       {demo.json['gains']['cdn']:+.1%}" in capsys.readouterr().out
    assert main(["verify", str(tmp_path / "cdn"), trust[0]]) == 1
    assert main(["demo", "--out", str(tmp_path)]) == 2


def test_three_processes_agree_through_a_third_party(stage):
    own = "--identity", stage.cert("mediator").parent, "--out", stage.out("mediator"), "--json"
    trust = "--trust", stage.cert("cp"), "--trust", stage.cert("cdn")
    with Process("mediate", "--listen", ANY_PORT, *own, *trust) as mediator:
        words = (
            "--mediator",
            "third-party",
            "--trust",
            stage.cert("mediator"),
            "--connect",
            mediator.address(),
        )
        with Process(*stage.flags("cdn"), *words) as cdn:
            processes = qpq(*stage.flags("cp"), *words), cdn.finish(), mediator.finish()
    assert [process.status for process in processes] == [0, 0, 0]
    assert processes[0].json["gains"] == processes[2].json["gains"]


def test_unequal_terms_end_both_with_status_2_and_both_values(stage):
    for process in two_processes([*stage.flags("cp"), "--discount", "0.4:0.5"], stage.flags("cdn")):
        assert (process.status, process.json["code"]) == (2, "TERMS_MISMATCH")
        assert "discount is 0.4:0.5 for the provider and 0.3 for the CDN" in process.stderr


def test_flags_come_from_a_file_and_the_command_line_wins(stage):
    config = stage.folder / "cp.toml"
    config.write_text(
        f'role = "cp"\ndata = "{CASES}/ties/cp"\nidentity = "certs/cp"\ntrust = ["certs/cdn/cert.pem"]\n'
        'out = "run/cp"\nprice = 9\ndiscount = [0.1, 0.4]\nkeep_transcript = true\nlisten = "127.0.0.1:1"\n'
    )
    cp, _ = two_processes(["negotiate", "--config", config, "--price", 0.11], stage.flags("cdn"))
    assert cp.stdout.startswith("Agreed after")
    assert "blocks.bin" in stage.verify("cp").checked


@pytest.mark.slow
def test_a_terminal_shows_the_rounds_and_ctrl_c_tells_the_partner(stage):
    endless = "--fixed-penalty", "100", "--max-rounds", "10000"
    reader, terminal = pty.openpty()
    with Process(*stage.flags("cdn", "thin"), *endless, "--listen", ANY_PORT) as cdn:
        words = map(str, [*stage.flags("cp", "thin"), *endless, "--connect", cdn.address()])
        with subprocess.Popen(
            [sys.executable, "-m", "qpq_protocol", *words], stdout=terminal, stderr=terminal
        ) as cp:
            os.close(terminal)
            with os.fdopen(reader, errors="replace") as screen:
                assert any(line.startswith("round   1") for line in screen)  # Progress may come first.
                cp.send_signal(signal.SIGINT)
                assert any("was cancelled" in line for line in screen)
                assert cp.wait(60) == 1
        assert (cdn.finish().status, cdn.json["code"]) == (1, "CANCELLED")


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--price", "-1"], "price must be a positive number"),
        (["--discount", "30"], "discount must be a share"),
        (["--discount", "nan"], "discount must be a share"),
        (["--data", "nowhere"], "nowhere"),
        (["--identity", "nowhere"], "nowhere/cert.pem"),
        (["--trust", str(CASES / "toy/cdn/links.csv")], "links.csv: it holds no readable PEM certificate"),
        (["--timeout", "0"], "timeout must be a positive number"),
        (["--valid-from", "2999-01-01T00:00"], "with a time zone"),
        (["--max-users", "3"], "max_users"),
        (["--warm-start", "nowhere"], "warm-start.npz"),
        (["--config", "nowhere.toml"], "cannot read the configuration"),
    ],
)
def test_bad_input_is_named_before_anything_is_sent(stage, capsys, words, complaint):
    assert main([*map(str, stage.flags("cp")), "--connect", free_address(), *words]) == 2
    printed = capsys.readouterr()
    assert complaint in printed.err
    assert json.loads(printed.out)["status"] == "error"
    assert not stage.out("cp").exists()


def test_certs_init_encrypts_the_key_when_a_password_is_set(tmp_path, monkeypatch):
    monkeypatch.setenv("QPQ_KEY_PASSWORD", "open sesame")
    words = ["certs", "init", "acme", "--out", str(tmp_path)]
    assert (main(words), main(words)) == (0, 2)
    assert b"ENCRYPTED" in (tmp_path / "key.pem").read_bytes()


def test_text_that_the_terminal_cannot_encode_is_spelled_out(tmp_path):
    done = qpq(
        "certs", "init", "acme", "--out", tmp_path / "café", env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert (done.status, "caf\\xe9" in done.stdout) == (0, True)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as caught:
        main([command, "--help"])
    assert (caught.value.code, f"usage: qpq {command}" in capsys.readouterr().out) == (0, True)


def test_importing_loads_nothing_heavy_and_negotiating_needs_no_cvxpy():
    script = (
        "import sys, qpq_protocol, qpq_protocol.cli.main\n"
        "assert not {'numpy', 'grpc'} & set(sys.modules)\n"
        "[getattr(qpq_protocol, name) for name in qpq_protocol.__all__]\n"
        "assert not {'cvxpy', 'scipy.sparse', 'pandas', 'dask'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
