"""A CDN's meters against the baseline that a provider declares."""

import numpy as np
import pytest

from qpq_protocol import Cdn, ContentProvider, InputError, Protection, Terms
from qpq_protocol.bargaining.central.reference import Candidates
from qpq_protocol.compute.workers import Threads
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.model import Block
from qpq_protocol.market.tariff.baseline_check import check_baseline
from qpq_protocol.market.tariff.folding import fold
from tests.deals import small_market
from tests.market.test_tariff_grouping import posted
from tests.peers import Stage
from tests.realistic import realistic_tables

TABLES, CDN, TERMS = realistic_tables(
    4, users=4000, zones=2, candidates=20, slots=3, revenue="cents", baseline="profit", cohorts=False
)
TABLES["users"]["weight"][:] = 5
TABLES["items"]["size"][:] = np.linspace(0.5, 2, len(TABLES["items"]["size"]))
HONEST, CDN = ContentProvider.from_tables(**TABLES), Cdn.from_tables(**CDN)


def with_decoys(giant=False):
    """Each user's baseline is said to be the candidates that cost the CDN most."""
    table = Candidates.of(HONEST)
    costs = CDN.network(HONEST.catalogue).costs(table.zones, table.items).reshape(-1, 20)
    decoys = np.argsort(np.argsort(-costs, axis=1, kind="stable"), axis=1) < 3
    items = {
        "item": [*TABLES["items"]["item"], "giant"],
        "size": [*TABLES["items"]["size"], 1e9 if giant else 1],
    }
    return ContentProvider.from_tables(
        TABLES["candidates"] | {"baseline": decoys.ravel()}, TABLES["users"], items
    )


def metered(provider, seed, *, direct=0.3):
    """Poisson requests under the baseline, and so many again that follow no recommendation."""
    table, catalogue = Candidates.of(provider), provider.catalogue
    at = np.flatnonzero(table.baseline)
    requests = np.random.default_rng(seed).poisson(table.rates[at] * (1 + direct))
    zones, items = np.array(catalogue.zones)[table.zones[at]], np.array(catalogue.items)[table.items[at]]
    return {"zone": zones, "item": items, "gigabytes": requests * table.sizes[at]}


def verdicts(provider, cdn, tables, least=1):
    tariff, blocks = posted(provider, cdn), Threads(1).hold([block.public for block in provider.blocks])
    totals = fold(blocks, blocks.map(Block.baseline_policy), tariff, provider.catalogue.sizes, least).totals
    return [check_baseline(Deliveries.load(table), provider.catalogue, tariff, totals) for table in tables]


@pytest.mark.parametrize("method", ["dcr", "tariff"])
@pytest.mark.parametrize("lies", [False, True])
def test_the_cdn_declines_decoys_and_says_where_to_itself_alone(stage, method, lies):
    own = {"observed": metered(HONEST, 0), "exact_costs": method == "tariff"}
    cp, cdn = stage.negotiate((with_decoys() if lies else HONEST, CDN), TERMS, method=method, cdn=own)
    assert cp.reason == cdn.reason == ("cdn_declined" if lies else "converged")
    assert ("In the zone 'zone0000" in " ".join(cdn.notes)) == lies
    assert "metered" not in " ".join(cp.notes) + (stage.out("cp") / "audit.jsonl").read_text()


@pytest.mark.parametrize(
    "shape", [{"users": 30}, {"users": 600, "zones": 5}, {"users": 300, "cohorts": True}]
)
def test_an_honest_baseline_is_rarely_contradicted_even_with_no_other_traffic(shape):
    provider, cdn, _ = realistic_tables(1, **{"cohorts": False} | shape)
    provider, cdn = ContentProvider.from_tables(**provider), Cdn.from_tables(**cdn)
    found = verdicts(provider, cdn, (metered(provider, seed, direct=0) for seed in range(200)))
    assert sum(check.contradicted for check in found) <= 1


def test_a_lie_that_is_folded_into_the_remainder_is_found_by_its_cost():
    (lie,), (truth,) = (verdicts(p, CDN, [metered(HONEST, 0)], least=4000) for p in (with_decoys(), HONEST))
    assert lie.contradicted and "Over all zones" in lie.notes[-1]
    assert not truth.contradicted


def test_a_giant_title_does_not_make_a_lie_pass_for_chance():
    assert verdicts(with_decoys(giant=True), CDN, [metered(HONEST, 0)])[0].contradicted


def test_meters_that_spell_the_zones_otherwise_are_named():
    table = metered(HONEST, 0)
    (found,) = verdicts(HONEST, CDN, [table | {"zone": np.char.upper(table["zone"])}])
    assert (
        found.contradicted and "100% of the GB are for zones that the provider lacks: 'ZONE" in found.notes[1]
    )


def test_meters_that_cannot_be_used_are_refused(stage):
    table = metered(HONEST, 0)
    with pytest.raises(InputError, match="the CDN's to give"):
        stage.peer("cp", observed=table)
    with pytest.raises(InputError, match="has no traffic"):
        stage.peer("cdn", observed=table | {"gigabytes": 0 * table["gigabytes"]})
    with pytest.raises(InputError, match="needs a column zone"):
        verdicts(HONEST, CDN, [{name: table[name] for name in ("item", "gigabytes")}])


def test_meters_of_several_windows_or_in_another_unit_are_remarked_on():
    table = metered(HONEST, 0)
    plain, in_bytes = verdicts(HONEST, CDN, [table, table | {"gigabytes": 1e9 * table["gigabytes"]}])
    assert not plain.notes and "even a false baseline could pass" in in_bytes.notes[0]
    dated = Deliveries.load(table | {"date": ["2030-01-31"] * len(table["item"])})
    assert "its times are not read" in dated.reading.notes[0]


def test_a_note_names_all_of_a_groups_zones_and_a_misspelt_one_under_a_wildcard():
    provider, cdn = small_market()
    table = {"zone": ["North", "south"], "item": ["c", "c"], "gigabytes": [600, 200]}
    (found,) = verdicts(provider, cdn, [table])
    assert found.contradicted
    assert "75% of the GB are for zones that the provider lacks: 'North'." in found.notes[1]
    assert "In the zones '*', 'north', the baseline has 280 GB" in found.notes[2]
    twins = Deliveries.load(table | {"zone": ["North", "north"]})
    assert "'North' and 'north' count as two zones" in twins.reading.notes[0]


def test_a_cdn_with_noise_that_declines_for_its_meters_does_not_blame_a_minimum_gain(stage):
    notes = ""
    for key in (bytes(32), bytes([1] * 32), bytes([2] * 32)):
        meters = {"item": ["c"], "gigabytes": [600]}
        own = {"observed": meters, "protection": Protection(0.002, 1, key=key)}
        _, cdn = Stage(stage.folder / key.hex()).negotiate(small_market(), Terms(0.5, 0.3), cdn=own)
        assert cdn.reason == "cdn_declined"
        notes += " ".join(cdn.notes)
    assert "The noise flattered" in notes and "minimum" not in notes and "drowned" not in notes
