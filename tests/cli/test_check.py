import json
import shutil
import socket
from datetime import datetime
from pathlib import Path
from unittest.mock import Mock

import pytest

from qpq_protocol import Identity
from qpq_protocol.cli.main import main
from qpq_protocol.market.findings import Findings
from qpq_protocol.tables.reading import Reading
from tests.markets import CASES


@pytest.fixture(autouse=True)
def _folder(stage, monkeypatch):
    shutil.copytree(CASES / "toy", stage.folder, dirs_exist_ok=True)
    monkeypatch.chdir(stage.folder)


@pytest.fixture
def check(capsys):
    def run(role, flags="", files=None):
        for name, text in (files or {}).items():
            Path(name).write_text(text)
        words = f"check --json --role {role} --data {role} --identity certs/{role} --price 0.5 --discount 0.3".split()
        if "--trust " not in flags:
            words += ["--trust", f"certs/{'cp' if role == 'cdn' else 'cdn'}/cert.pem"]
        status = main([*words, *flags.split()])
        found = json.loads(capsys.readouterr().out)
        assert (status, found["ok"]) == ((2, False) if found["problems"] else (0, True))
        return found

    return run


def only(lines, *parts):
    """Each part is in exactly one of the lines, and no line is left over."""
    assert sorted([part for line in lines for part in parts if part in line]) == sorted(parts), lines
    assert len(lines) == len(parts), lines


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_a_sound_party_gets_no_warning_and_nothing_is_written_or_dialled(check, role, stage):
    before = sorted(stage.folder.rglob("*"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        found = check(role, f"--connect 127.0.0.1:{listener.getsockname()[1]} --out run/{role}")
        listener.settimeout(0.1)
        with pytest.raises(TimeoutError):
            listener.accept()
    assert found["problems"] == found["warnings"] == []
    assert stage.identities[role].fingerprint in found["facts"]["identity"]
    assert sorted(stage.folder.rglob("*")) == before


def test_problems_of_every_kind_come_at_once(check):
    shutil.copy("certs/cdn/key.pem", "certs/cp/key.pem")
    files = {"cp/users.csv": "user,follow_rate,slots\n1,2,1\n2,1,9\n", "agreement.json": ""}
    found = check("cp", "--trust absent.pem --discount 30 --listen nowhere --out .", files)
    only(
        found["problems"],
        *("discount must be", "row 2, column follow_rate", "9 slots", "not a pair", "absent.pem"),
        *("HOST:PORT", "already exists"),
    )


def test_flags_that_cannot_work_together_are_found_beside_a_bad_table(check):
    found = check("cdn", "--method ccr", {"cdn/links.csv": "zone,cache,cost\nz,origin,-1\n"})
    only(found["problems"], "column cost", "needs a third-party mediator")
    only(check("cp", "--listen 127.0.0.1:1 --mediator third-party")["problems"], "neither listens")


def test_the_configuration_of_negotiate_is_checked_as_it_stands(capsys):
    Path("cdn.toml").write_text(
        'role = "cdn"\ndata = "cdn"\nidentity = "certs/cdn"\ntrust = "certs/cp/cert.pem"\nout = "run"\n'
        'listen = "127.0.0.1:7443"\nprice = 0.5\ndiscount = [0.1, 0.4]\n'
    )
    assert main(["check", "--config", "cdn.toml"]) == 0
    assert capsys.readouterr().out.endswith("No problems, and 0 warnings.\n")
    assert main(["check", "--config", "cdn.toml", "--caching"]) == 2
    assert "caching needs the CDN's caches table" in capsys.readouterr().out


def test_the_tables_can_be_checked_alone_and_the_rest_is_listed_as_unchecked(capsys):
    assert main(["check", "--role", "cp", "--data", "cp", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["facts"]["tables"] == "2 users, 8 candidates, 4 items, 1 zone"
    only(found["unchecked"], "--price", "--identity", "--trust", "work together")


def test_likely_mistakes_in_certificates_are_warnings(check):
    brief = Identity.generate("brief", days=5)
    brief.save("brief")
    Path("brief/key.pem").chmod(0o644)
    Path("both.pem").write_bytes(brief.certificate + brief.key_pem())
    found = check("cp", "--identity brief --trust both.pem")
    only(
        found["warnings"],
        *("renew it", "ask the partner for its next", "other users can read"),
        *("trusts its own certificate", "both.pem also holds a private key"),
    )


def test_certificates_that_have_ended_are_problems(check, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            "qpq_protocol.pki.identity.datetime", Mock(now=lambda zone: datetime(2020, 1, 1, tzinfo=zone))
        )
        for name in ("ours", "theirs"):
            Identity.generate(name).save(name)
    found = check("cp", "--identity ours --trust theirs/cert.pem")
    only(found["problems"], "identity cannot be used", "a trusted certificate cannot be used")
    only(
        check("cp", "--trust theirs/cert.pem --trust certs/cdn/cert.pem")["warnings"], "expired on 2020-12-31"
    )


def test_protection_is_checked_without_making_its_key(check):
    found = check("cp", "--protect 0.01 --epsilon 2")
    assert found["facts"]["noise"].startswith("of scale 0.005")
    only(found["warnings"], "crosses without noise", "may drown the deal")
    assert not Path("certs/cp/noise.key").exists()
    only(check("cdn", "--protect 0.01")["problems"], "needs both")
    only(check("cdn", "--protect 1 --epsilon 1", {"certs/cdn/noise.key": "junk"})["problems"], "noise.key")


ITEMS = "item,size\n" + "".join(f"Movie {letter},SIZE\n" for letter in "ABCD")
USERS = "user,zone,follow_rate,slots\n"


@pytest.mark.parametrize(
    ("flags", "files", "warnings"),
    [
        ("", {"cp/items.csv": ITEMS.replace("SIZE", "2e9")}, ["looks like bytes", "makes no profit"]),
        ("", {"cp/items.csv": ITEMS.replace("SIZE", "900")}, ["looks like MB", "makes no profit"]),
        ("", {"cp/item.csv": ITEMS}, ["should it be called items"]),
        ("", {"cp/users.csv": "user,follow_rate,slots,wieght\n1,1,1,5\n2,1,1,5\n"}, ["did you mean weight"]),
        ("", {"cp/users.csv": USERS + "1,z,1,4\n2,z,1,4\n"}, ["cannot change", "no deal"]),
        ("", {"cp/users.csv": USERS + "1,z,0,1\n2,z,0,1\n"}, ["worth nothing", "no profit", "no deal"]),
        ("", {"cp/users.csv": USERS + "1,1,1,1\n2,2,1,1\n"}, ["their own id as their zone"]),
        ("--discount 0.05", {}, ["no policy gives the provider a gain"]),
        ("--min-gain 5", {}, ["at most 20.0%"]),
        (
            "",
            {
                "cp/users.csv": "user,follow_rate,slots,min_relevance\n1,1,1,0.5\n",
                "cp/candidates.csv": "user,item,revenue,relevance\n1,a,1,0.1\n1,b,0.99,0.9\n",
            },
            ["below min_relevance for 1 user"],
        ),
    ],
)
def test_likely_mistakes_of_a_provider_are_warnings(check, flags, files, warnings):
    found = check("cp", flags, files)
    only(found["warnings"], *warnings)
    assert found["ok"]


LINKS = "zone,cache,cost\nmetro,edge,0.01\nmetro,origin,0.22\n"


@pytest.mark.parametrize(
    ("flags", "files", "warnings"),
    [
        (
            "",
            {"cdn/placement.csv": "cache,item\nedge,a\nlost,a\n"},
            ["no link, so they serve nobody: 'lost'"],
        ),
        (
            "",
            {"cdn/links.csv": LINKS + "metro,dear,0.3\n"},
            ["hold nothing: 'dear'", "cost more than the origin"],
        ),
        ("--discount 0.45", {}, ["a deal is unlikely"]),
        ("--price 0.005", {}, ["same unit"]),
        ("--catalogue cp/candidates.csv", {}, []),
        ("--catalogue c.csv", {"c.csv": "item\nx\n"}, ["No item in the placement"]),
        ("--catalogue c.csv", {"c.csv": "item\nMovie C\nmovie-d\n"}, ["'Movie D' does not match"]),
        (
            "--catalogue c.csv",
            {"c.csv": "zone,item\nfar,Movie C\n", "cdn/links.csv": LINKS + "*,origin,0.2\n"},
            ["lacks 1 of the 2 items", "serve nobody", "its zones cannot reach"],
        ),
        (
            "--catalogue c.csv",
            {"c.csv": ITEMS.replace("SIZE", "3"), "cdn/caches.csv": "cache,capacity\nedge,5\n"},
            ["more than their capacity"],
        ),
    ],
)
def test_likely_mistakes_of_a_cdn_are_warnings(check, flags, files, warnings):
    found = check("cdn", flags, files)
    only(found["warnings"], *warnings)
    assert found["ok"]


def test_a_zone_of_the_catalogue_without_an_origin_cost_is_a_problem(check):
    found = check("cdn", "--catalogue c.csv", {"c.csv": "zone,item\nfar,Movie C\n"})
    only(found["problems"], "'far' has no origin cost")


@pytest.mark.parametrize(
    ("flags", "sent"),
    [
        ("--caching", "popularity"),
        ("--warm-start earlier", "duals"),
        ("--disclose absolute", "its gain, in money"),
        ("--method ccr --mediator third-party --trust-mediator certs/mediator/cert.pem", "margin on every"),
    ],
)
def test_what_crosses_the_wire_follows_the_flags(check, flags, sent):
    assert sent in " ".join(check("cp", flags)["crosses"])
    assert sent not in " ".join(check("cp")["crosses"])


def test_an_id_cannot_steer_the_terminal(capsys):
    Path("cdn/placement.csv").write_text("cache,item\n\x1b[2Jwipe,a\n")
    main(["check", "--role", "cdn", "--data", "cdn"])
    out = capsys.readouterr().out
    assert "\\x1b[2Jwipe" in out
    assert "\x1b" not in out


def test_a_default_is_a_fact_and_a_warning_is_one_however_it_begins():
    findings = Findings()
    findings.note_reading(Reading(defaults=("a", "b")).noting(["By default, a file.csv: guessed."]))
    findings.note_reading(Reading(defaults=("c",)))
    assert (findings.facts, findings.warnings) == (
        {"defaults": "a; b; c"},
        ["By default, a file.csv: guessed."],
    )


def test_meters_are_checked_against_the_catalogue_before_any_round(check):
    files = {
        "c.csv": "zone,item\nmetro,Movie C\nfar,Movie D\n",
        "cdn/links.csv": LINKS + "far,origin,0.2\n",
        "seen.csv": "item,gigabytes\nMovie C,1\nmovie-d,3\n",
    }
    found = check("cdn", "--catalogue c.csv --observed seen.csv", files)
    only(found["problems"], "seen.csv needs a column zone")
    only(found["warnings"], "75% of the GB are for items that the provider lacks: 'movie-d'")
    assert "no zone in seen.csv" in found["facts"]["defaults"]


def test_noise_is_judged_by_the_caches_that_hold_something_and_also_where_nothing_is_at_stake(check):
    files = {"cdn/links.csv": "zone,cache,cost\nmetro,edge,0.06\nmetro,empty,0\nmetro,origin,0.22\n"}
    found = check("cdn", "--protect 0.002 --epsilon 1", files)
    assert "saves at most 0.01 per GB" in found["facts"]["at stake"]
    assert "is 20% of what is at stake" in " ".join(found["warnings"])
    assert "may drown" in " ".join(check("cdn", "--protect 0.002 --epsilon 1 --discount 0.4")["warnings"])
