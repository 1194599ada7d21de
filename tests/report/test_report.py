import json
import math
import re
import shutil
from decimal import Decimal
from html.parser import HTMLParser

import pytest

from qpq_protocol import Identity, Protection, Terms, solve
from qpq_protocol.report import charts
from qpq_protocol.report.parts import figure, percent, yardstick
from tests.deals import HOSTILE, TERMS, both, command, negotiated, small_market, trusting
from tests.markets import load_case, random_market
from tests.peers import Stage


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.attributes, self.pieces = source, [], set(), []
        self.feed(re.sub("(?s)<style>.*?</style>", "", source))
        self.text = " ".join(" ".join(self.pieces).replace("\N{MINUS SIGN}", "-").split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.fixture
def report(capsys, tmp_path):
    def make(folder, *flags, status=0):
        out = tmp_path / "page.html"
        out.unlink(missing_ok=True)
        code, _, complaint = command(capsys, "report", folder, "--out", out, *flags)
        assert code == status, complaint
        return Page(out.read_text("utf-8"))

    return make


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return negotiated(tmp_path_factory.mktemp("small"))


@pytest.fixture
def copy(small, tmp_path):
    return shutil.copytree(small.out("cp"), tmp_path / "copy")


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def test_the_providers_page_has_its_own_figures_marked_private(small, report):
    text = report(small.out("cp"), *trusting(small)).text
    opening = text.partition("What changes")[0]
    assert "Agreed: 30% off" in opening
    cp, cdn = (small.identities[role].fingerprint for role in ("cp", "cdn"))
    assert "Signatures verified. Signed by cp (provider) and cdn (CDN)" in opening
    assert cp not in opening and f"certificate the pin {cp}" in text and f"certificate the pin {cdn}" in text
    assert "Provider gains +6.4% on its profit without a deal 28.00 in money private" in opening
    assert (
        "CDN gains +4.5% on its profit without a deal, by its own unchecked word The amount is not" in opening
    )
    assert "Expected rebate 42.00" in opening
    assert "What changes private" in text
    assert "0.832 → 0.768" in text
    assert "Revenue 880.00 866.00 -14.00 Delivery fees -440.00 -440.00 0.00 Rebate 0.00 42.00 +42.00" in text
    assert "Profit 440.00 468.00 +28.00" in text
    assert re.search(r"Recommended more .* c 300 440 \+140 Recommended less .* a 140 0 -140", text)
    assert "hit rate" not in text


def test_the_cdns_page_has_the_hit_rate_and_says_that_signers_were_not_checked(small, report):
    text = report(small.out("cdn")).text
    assert "Signers not checked" in text
    assert "Signatures verified" not in text
    assert "68.2% → 100.0%" in text
    assert "Delivery cost -67.60 -8.80 +58.80 Profit 372.40 389.20 +16.80" in text
    assert "quality" not in text


def test_every_round_of_the_log_is_plotted(small, report):
    rulings = [r["view"]["ruling"] for r in small.log("cp") if "ruling" in r.get("view", ())]
    text = report(small.out("cp")).text
    assert len(rulings) == small.outcomes[0].rounds
    assert all(f"Round {r['round']}: primal residual {r['primal_residual']:.3g}" in text for r in rulings)


@pytest.mark.parametrize("values", [[0.0], [math.inf] * 3, [1e300, 1e-300, 0, -1e-17], [0.5] * 5000])
def test_any_series_stays_inside_its_plot(values):
    svg = charts.by_round("label", {"gap": values}, 1e-4)
    points = [pair.split(",") for pair in re.search('points="(.*?)"', svg)[1].split()]
    assert len(points) == sum(map(math.isfinite, values))
    assert all(0 <= float(x) <= 460 and 0 <= float(y) <= 190 for x, y in points)


@pytest.mark.parametrize(
    ("share", "text"), [(0.13, "+13.0%"), (3e-4, "+0.03%"), (-2e-16, "0.0%"), (12, "+1,200.0%")]
)
def test_a_small_change_shows_but_rounding_does_not(share, text):
    assert percent(share, signed=True) == text


def test_a_shared_page_holds_no_planted_private_value(copy, small, report):
    def plant(result):
        result["money"]["cp"], result["baseline_utility"]["cp"] = 771.25, 771.25 / result["gains"]["cp"]
        result["notes"], result["details"] = ["planted-note"], {"planted_detail": 31337.0}

    edit(copy / "result.json", plant)
    edit(
        copy / "effects.json",
        lambda d: d["effects"].update(revenue=[424.24, 535.35], relevance=[0.617, 0.619]),
    )
    planted = ["771.25", "12,119.64", "planted-note", "Planted detail", "31,337", "424.24", "535.35", "0.617"]
    own, shared = report(copy), report(copy, "--share")
    assert [value for value in planted if value not in own.text] == []
    assert [value for value in (*planted, copy.parent.name) if value in shared.source] == []
    assert "private" not in shared.text
    assert shared.source == report(small.out("cp"), "--share").source


@pytest.mark.parametrize(
    ("disclose", "stated"),
    [
        ("relative", "gains +6.4%"),
        ("absolute", "gains +28.00 in money"),
        ("commitment", "gains Not disclosed"),
    ],
)
def test_all_three_nodes_make_the_same_shared_page_with_gains_only_as_disclosed(
    tmp_path, report, disclose, stated
):
    stage = Stage(tmp_path)
    stage.mediate(small_market(), TERMS, disclose=disclose)
    pages = [report(stage.out(role), "--share", *trusting(stage)) for role in ("cp", "cdn", "mediator")]
    assert pages[0].source == pages[1].source == pages[2].source
    assert f"Provider {stated}" in pages[0].text
    assert ("+6.4% private" in report(stage.out("cp")).text) == (disclose != "relative")
    assert "private" not in report(stage.out("mediator")).text


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("policy.csv", "ann,c", "ann,a"),
        ("forecast.csv", ",400,100", ",400,400"),
        ("audit.jsonl", '"round":1', '"round":2'),
        ("agreement.json", '"discount": 0.3', '"discount": 0.4'),
        ("result.json", '"cdn": 0.04', '"cdn": 0.94'),
        ("result.json", '"cp": 0.06', '"cp": 0.96'),
    ],
)
def test_a_tampered_folder_gets_a_loud_failure_and_no_figures(copy, small, report, name, old, new):
    (copy / name).write_text((copy / name).read_text().replace(old, new))
    page = report(copy, *trusting(small), status=1)
    assert "This result does not verify" in page.text
    assert "Verification failed" in page.text
    assert name in page.text
    assert not re.search("Signatures verified|Agreed|gains|Expected rebate", page.text)
    shared = report(copy, "--share", status=1)
    assert "Verification failed" in shared.text
    assert name not in shared.source


def test_a_protected_partys_true_gain_is_private_and_its_stated_one_is_called_noisy(tmp_path, report):
    protection = Protection(0.002, 1, key=bytes(32))
    stage = negotiated(tmp_path, cp={"protection": protection})
    stated = stage.outcomes[1].gains.cp
    assert stated != stage.outcomes[0].gains.cp
    assert "Provider gains +6.4% private" in report(stage.out("cp")).text
    shared = report(stage.out("cp"), "--share")
    assert re.search(rf"Provider gains \+{stated:.1%} .* noisy copy of its data CDN gains", shared.text)
    assert shared.source == report(stage.out("cdn"), "--share").source


def test_a_stranger_is_a_failure(small, report, tmp_path):
    Identity.generate("cdn").save(tmp_path / "other")
    page = report(
        small.out("cp"), "--trust", both(small)[0], "--trust", tmp_path / "other/cert.pem", status=1
    )
    assert "is not trusted" in page.text


def test_a_forecast_that_no_log_seals_is_not_shown(copy, report):
    (copy / "audit.jsonl").unlink()
    text = report(copy).text
    assert "+6.4%" in text
    assert not re.search("Expected rebate|Titles that moved", text)


@pytest.mark.parametrize("market", [lambda: load_case("no-deal"), small_market])
def test_no_deal_gives_its_reason_and_no_gains(tmp_path, report, market):
    stage = negotiated(
        tmp_path, market(), Terms(0.11, 0.3) if market is not small_market else Terms(0.5, 0.9)
    )
    text = report(stage.out("cdn"), *trusting(stage)).text
    assert re.search("No deal (Each side could gain alone|No policy gives the CDN)", text)
    assert "Signatures verified" in text
    assert ("The most that both could gain" in text) == (stage.outcomes[1].rounds > 0)
    assert not re.search("Provider gains|Titles that moved", text)


def test_solves_page_has_both_sides_and_says_that_nothing_is_signed(tmp_path, report):
    solve(*small_market(), TERMS, out=tmp_path / "solved")
    own, shared = report(tmp_path / "solved").text, report(tmp_path / "solved", "--share").text
    private = ["28.00", "16.80", "68.2%", "0.832", "880.00", "372.40"]
    assert [value for value in private if value not in own or value in shared] == []
    assert all("Not signed" in text and "+6.4%" in text for text in (own, shared))


def test_with_caching_the_cdns_account_includes_its_other_requests(tmp_path, report):
    outcome = solve(*random_market(0, weights=True), Terms(0.11, 0.3, caching=True), out=tmp_path / "solved")
    text = report(tmp_path / "solved").text
    assert text.count("Other requests") == 1
    shown = round(outcome.baseline_utility.cdn, 2) + round(outcome.money.cdn, 2)
    assert f"{shown:,.2f}" in text


@pytest.mark.parametrize(("a", "c"), [HOSTILE[:2], HOSTILE[3:]])
def test_hostile_ids_and_names_stay_text_and_the_page_needs_nothing_else(tmp_path, small, report, a, c):
    stage = Stage(tmp_path)
    rogue = Identity.generate("</b><script>name()</script>")
    stage.negotiate(small_market(a, c), TERMS, cp={"identity": rogue}, cdn={"trust": rogue.certificate})
    page, plain = report(stage.out("cdn")), report(small.out("cdn"))
    assert page.tags == plain.tags
    assert page.attributes == plain.attributes
    assert {rogue.name, *(ascii(name)[1:-1] for name in (a, c))} <= set(page.pieces)
    assert page.source.replace("\n", "").isprintable()
    assert not re.search(r"<script|<link|<img|href=|url\(|@import|://", plain.source)


def test_the_private_page_is_for_its_owner_alone_and_is_never_overwritten(copy, capsys):
    status, out, _ = command(capsys, "report", copy, "--json")
    assert (status, json.loads(out)) == (
        0,
        {"out": str(copy / "report.html"), "signatures": "intact", "reason": None},
    )
    assert (copy / "report.html").stat().st_mode & 0o077 == 0
    assert command(capsys, "report", copy)[0] == 2
    assert command(capsys, "report", copy, "--share")[0] == 0


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("result.json", lambda d: d["money"].update(cp="much")),
        ("result.json", lambda d: d.update(reason=[])),
        ("effects.json", lambda d: d["effects"].update(revenue=[1])),
        ("effects.json", lambda d: d.update(negotiation_id="other")),
    ],
)
def test_a_damaged_private_file_is_named(copy, capsys, name, change):
    edit(copy / name, change)
    status, _, complaint = command(capsys, "report", copy)
    assert (status, name in complaint) == (2, True)


def test_a_folder_without_a_result_is_refused(tmp_path, capsys):
    for folder in (tmp_path, tmp_path / "absent"):
        status, _, complaint = command(capsys, "report", folder)
        assert (status, str(folder) in complaint) == (2, True)


@pytest.mark.parametrize("seed", range(8))
def test_every_row_and_column_of_an_account_adds_up_as_shown(tmp_path, report, seed):
    outcome = solve(*random_market(seed, users=30, sizes=True), Terms(0.11, 0.2), out=tmp_path / "out")
    page = report(tmp_path / "out")
    accounts = re.findall(r'(?s)<table class="account">(.*?)</table>', page.source)
    for account, gain in zip(accounts, outcome.money, strict=True):
        cells = [
            Decimal(re.sub("[,+]", "", Page(cell).text)) for cell in re.findall("<td>(.*?)</td>", account)
        ]
        *lines, profit = zip(cells[::3], cells[1::3], cells[2::3], strict=True)
        assert all(before + change == after for before, after, change in (*lines, profit))
        assert tuple(map(sum, zip(*lines, strict=True))) == profit
        assert profit[2] == Decimal(gain).quantize(profit[2])


def test_a_finance_reader_gets_a_currency_profit_first_and_one_scale_for_titles(small, report):
    page = report(small.out("cp"), "--currency", "<EUR>")
    assert "28.00 <EUR> private" in page.text and "in money" not in page.text and "eur" not in page.tags
    assert (
        page.text.index("Provider's profit, in <EUR>")
        < page.text.index("quality")
        < page.text.index("residual")
    )
    assert "fewer plays of the swapped-in titles would erase this gain" in page.text
    less = page.source.partition("Recommended less")[2]
    assert re.search(r'class="before"[^>]* width="([\d.]+)%', less)[1] == f"{100 * 140 / 440:.1f}"


def test_a_deal_at_the_round_limit_says_so_before_anything_else(stage, report):
    stage.negotiate(terms=Terms(0.11, 0.3, max_rounds=3))
    text = report(stage.out("cdn"), "--share").text
    assert text.index("Stopped at the round limit: this deal may miss up to") < text.rindex("Agreed: 30% off")


def test_the_change_in_the_hit_rate_is_that_of_the_figures_as_shown(copy, report):
    edit(copy / "effects.json", lambda d: d["effects"].update(hit_rate=[0.6824, 0.7016]))
    assert "68.2% → 70.2% +2.0 points" in report(copy).text


def test_a_tariffs_group_is_not_put_down_to_one_of_its_zones(tmp_path, report):
    text = report(negotiated(tmp_path, method="tariff").out("cdn"), "--currency", "EUR").text
    assert "* and 1 more zone: titles cached like c 0.01 600 880 +280" in text
    assert "Price 0.5 EUR per GB" in text


def test_a_change_that_is_only_rounding_error_brings_no_decimals():
    assert figure(240.4359, like=yardstick(3e-14, 240.4359), decimals=0) == "240"
    assert figure(240.4359, like=yardstick(0.52, 240.4359), decimals=0) == "240.436"
