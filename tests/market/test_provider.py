import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

from qpq_protocol.errors import InputError
from qpq_protocol.limits import MAX_BLOCK_CANDIDATES, Limits
from qpq_protocol.market.baseline import top_slots
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from tests.market.sample import CP, contents, write

CASES = sorted(path.parent for path in (Path(__file__).parents[1] / "cases").glob("*/expected.json"))


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.name)
def test_the_reference_cases_have_their_baseline_utilities(case):
    expected = json.loads((case / "expected.json").read_text())
    provider = ContentProvider.load(case / "cp")
    network = Cdn.load(case / "cdn").network(provider.catalogue)
    (block,), terms = provider.blocks, (provider.catalogue.sizes, expected["price"], expected["discount"])
    margins = {"cp": block.margins(*terms), "cdn": network.margins(block.public, *terms)}
    utilities = {side: margin.values @ block.public.baseline for side, margin in margins.items()}
    assert utilities == pytest.approx(expected["baseline_utility"], rel=1e-8)


def test_tables_become_a_sorted_catalogue_and_users_in_their_own_order(tmp_path):
    provider = ContentProvider.load(write(tmp_path, CP))
    (block,) = provider.blocks
    assert provider.catalogue.items == ("007", "1e5", "Amélie", "unlisted")
    assert provider.catalogue.sizes.tolist() == [2.125, 0.5, 1.25, 4]
    assert provider.catalogue.zones == ("Zürich", "metro")
    assert provider.direct.popularity.tolist() == [1 / 8, 0, 3 / 8, 4 / 8]
    assert provider.direct.requests == pytest.approx([1757 * 0.4, 12500.5 * 0.172])
    assert block.user_ids == ("NA", "José")
    assert block.public.offsets.tolist() == [0, 2, 5]
    assert block.public.items.tolist() == [1, 2, 0, 1, 2]
    assert block.public.baseline.tolist() == [False, True, False, True, True]
    assert block.public.rates == pytest.approx([1757 * 0.6, 12500.5 * 0.414])
    assert block.revenue.tolist() == [0.2, -0.05, 1.125, 1234.5, 0.225]
    assert block.floors.tolist() == [-np.inf, 0.8]
    assert "José" not in repr(provider) + repr(block)
    assert contents(pickle.loads(pickle.dumps(provider))) == contents(provider)


def test_what_is_optional_has_its_default():
    provider = ContentProvider.from_tables(
        {"user": [1, 1, 1], "item": ["c", "b", "a"], "revenue": [1, 1, 0.5]},
        {"user": ["1"], "follow_rate": [0.5], "slots": [1]},
    )
    assert provider.catalogue.zones == ("*",)
    assert provider.catalogue.sizes.tolist() == [1, 1, 1]
    assert provider.direct.popularity == pytest.approx([1 / 3] * 3)
    assert provider.blocks[0].public.baseline.tolist() == [False, True, False]
    assert provider.blocks[0].floors is None


def test_the_default_baseline_is_that_of_a_stable_sort():
    random = np.random.default_rng(1)
    for longest in [2, 5, 30] * 10:
        lengths = random.integers(1, longest, 40)
        offsets, slots = np.r_[0, np.cumsum(lengths)], random.integers(1, lengths + 1)
        values = random.integers(0, 4, offsets[-1]).astype(float)
        expected = [
            start + np.sort(np.argsort(-values[start:stop], kind="stable")[:count])
            for start, stop, count in zip(offsets, offsets[1:], slots, strict=False)
        ]
        assert np.array_equal(np.flatnonzero(top_slots(values, offsets, slots)[0]), np.concatenate(expected))


def test_blocks_are_full_and_do_not_depend_on_the_order_or_chunks_of_rows():
    random = np.random.default_rng(2)
    lengths = random.integers(3, 900, 700)
    users = {"user": np.arange(700)[::-1], "follow_rate": random.random(700), "slots": np.full(700, 3)}
    rows = pa.table(
        {
            "user": np.repeat(users["user"], lengths),
            "item": np.concatenate([random.permutation(1000)[:length] for length in lengths]),
            "revenue": random.random(lengths.sum()).round(2),
        }
    )
    shuffled = pa.Table.from_batches(rows.take(random.permutation(len(rows))).to_batches(50_000))
    provider = ContentProvider.from_tables(rows, users)
    sizes = [len(block.revenue) for block in provider.blocks]
    assert len(sizes) == 3
    assert all(MAX_BLOCK_CANDIDATES - 900 < size <= MAX_BLOCK_CANDIDATES for size in sizes[:-1])
    assert contents(ContentProvider.from_tables(shuffled, users)) == contents(provider)


@pytest.mark.parametrize("order", ["by user", "users reversed", "shuffled"])
@pytest.mark.parametrize("longest", [6, 12])
def test_each_row_reaches_its_place_and_a_duplicate_is_traced_to_its_rows(
    order, longest, tmp_path, monkeypatch
):
    monkeypatch.setattr("qpq_protocol.market.blocks.MAX_BLOCK_CANDIDATES", 50)
    for module in ("parquet", "sources"):
        monkeypatch.setattr(f"qpq_protocol.tables.{module}.BATCH_ROWS", 64)
    random = np.random.default_rng(3)
    pairs = [(u, i) for u in range(40) for i in random.permutation(20)[: random.integers(6, longest + 1)]]
    rows = pd.DataFrame(pairs, columns=["user", "item"]).assign(revenue=random.random(len(pairs)))
    rows["baseline"] = ~rows["user"].duplicated()
    rows = {"by user": rows, "users reversed": rows[::-1], "shuffled": rows.sample(frac=1, random_state=0)}[
        order
    ]
    users = {"user": range(40), "follow_rate": [1] * 40, "slots": [1] * 40}
    rows.to_parquet(tmp_path / "candidates.parquet", index=False)
    provider = ContentProvider.from_tables(tmp_path / "candidates.parquet", users)
    found = [
        (int(block.user_ids[user]), provider.catalogue.items[item], revenue, marked)
        for block in provider.blocks
        for user, item, revenue, marked in zip(
            block.public.spread(np.arange(block.public.users)),
            block.public.items,
            block.revenue,
            block.public.baseline,
            strict=True,
        )
    ]
    assert found == sorted(rows.astype({"item": str}).itertuples(index=False, name=None))
    with pytest.raises(InputError, match=f"row {len(rows)}: duplicate of row 100: "):
        ContentProvider.from_tables(pd.concat([rows, rows[100:101]]), users)


def _pandas(text):
    ids = {"user": str, "item": str}
    return pd.read_csv(io.StringIO(text), dtype=ids, keep_default_na=False, na_values=[""])


def _with_unused_categories(text):
    frame = _pandas(text)
    for name in {"user", "item"} & set(frame):
        frame[name] = frame[name].astype("category").cat.add_categories(["unused", ""])
    return frame


def _polars(text):
    return pl.from_pandas(_pandas(text))


FRAMES = {
    "pandas": _pandas,
    "pandas with an index": lambda text: _pandas(text).set_index(text[:4]),
    "pandas with nullable types": lambda text: _pandas(text).convert_dtypes(),
    "pandas with categories": _with_unused_categories,
    "polars": _polars,
    "lazy polars with categories": lambda t: _polars(t).lazy().cast({t[:4]: pl.Categorical}),
    "arrow": lambda text: pa.table(_pandas(text)),
    "arrow stream": lambda text: pa.table(_polars(text)).to_reader(),
    "dict of lists": lambda text: _polars(text).to_dict(as_series=False),
    "dict of arrays": lambda text: {name: column.to_numpy() for name, column in _pandas(text).items()},
    "dict of series": lambda text: _polars(text).to_dict(),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_data_frames_load_as_the_files_do(kind, tmp_path):
    provider = ContentProvider.from_tables(**{name: FRAMES[kind](text) for name, text in CP.items()})
    assert contents(provider) == contents(ContentProvider.load(write(tmp_path, CP)))


@pytest.mark.parametrize(
    ("users", "message"),
    [
        ([1, 2], "must be a data frame"),
        ({"user": ["a", "b"], "follow_rate": [1], "slots": [1]}, "different lengths"),
        ({"user": "a", "follow_rate": [1], "slots": [1]}, "one value for each row"),
        ({"user": [1.5], "follow_rate": [1], "slots": [1]}, "row 0, column user: '1.5' is neither text"),
        ({"user": [2.0**60], "follow_rate": [1], "slots": [1]}, "store ids as text"),
        ({"user": ["\ud800"], "follow_rate": [1], "slots": [1]}, "not valid Unicode"),
        ({"user": [["a"]], "follow_rate": [1], "slots": [1]}, "not ids"),
        (
            pd.DataFrame({"user": ["a", "b"], "follow_rate": 1, "slots": 1, "weight": [2, np.nan]}),
            "row 1, column weight: 'nan'",
        ),
    ],
)
def test_a_bad_frame_is_refused(users, message):
    with pytest.raises(InputError, match=message):
        ContentProvider.from_tables({"user": ["a"], "item": ["x"], "revenue": [1]}, users)


@pytest.mark.parametrize("matrix", [np.array, scipy.sparse.coo_matrix, scipy.sparse.csr_array])
def test_matrices_load_as_the_same_tables_do(matrix):
    revenue, relevance = [[3.0, 2.0], [1.0, 4.0]], [[0.1, 0.2], [0.3, 0.4]]
    provider = ContentProvider.from_arrays(
        matrix(revenue),
        relevance=matrix(relevance),
        baseline=matrix([[False, True], [True, False]]),
        follow_rate=0.5,
        slots=1,
        zones="metro",
        min_relevance=[np.nan, 0.35],
        sizes=[2, 3],
        item_ids=["y", "x"],
    )
    candidates = {"user": [0, 0, 1, 1], "item": list("yxyx"), "baseline": [0, 1, 1, 0]}
    users = {"user": [0, 1], "follow_rate": [0.5] * 2, "slots": [1, 1], "zone": ["metro"] * 2}
    expected = ContentProvider.from_tables(
        candidates | {"revenue": np.ravel(revenue), "relevance": np.ravel(relevance)},
        users | {"min_relevance": [None, 0.35]},
        {"item": ["y", "x"], "size": [2, 3]},
    )
    assert contents(provider) == contents(expected)


def test_only_the_stored_cells_of_a_sparse_matrix_are_candidates():
    revenue = scipy.sparse.csr_array(([0.0, 2.0, 1.0], [0, 2, 1], [0, 2, 3]))
    block = ContentProvider.from_arrays(revenue, follow_rate=1, slots=1).blocks[0].public
    assert (block.offsets.tolist(), block.items.tolist()) == ([0, 2, 3], [0, 2, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"revenue": [[1, np.nan], [1, 1]]}, r"at \[0, 1\], column revenue"),
        ({"revenue": [1, 2]}, "revenue must be a matrix"),
        ({"revenue": np.empty((0, 0))}, "has no rows"),
        ({"baseline": np.ones((2, 3))}, r"baseline has the shape \(2, 3\)"),
        ({"slots": [1, 1, 1]}, "slots has 3 values, but revenue has 2 users"),
        ({"sizes": [1, -1]}, "the item at index 1, column size"),
        ({"user_ids": ["a", "a"]}, "user 'a' appears twice"),
        ({"limits": Limits(max_candidates=3)}, "max_candidates"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        ContentProvider.from_arrays(**{"revenue": np.ones((2, 2)), "follow_rate": 1, "slots": 1} | change)


def test_reading_and_writing_tables_never_imports_pandas(tmp_path):
    script = """
import sys
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
for format in ("csv", "parquet"):
    synthetic(5).save(format, format)
    Cdn.load(f"{format}/cdn").network(ContentProvider.load(f"{format}/cp").catalogue)
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
