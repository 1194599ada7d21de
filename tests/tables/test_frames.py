"""Whatever holds a table in memory is read, or refused with an `InputError`."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

from qpq_protocol.errors import InputError
from qpq_protocol.market.schema import ITEMS
from qpq_protocol.tables.reader import read_table

COLUMNS = {"item": [7, 9], "size": [1.5, 2.5]}
PANDAS = pd.DataFrame(COLUMNS)

FRAMES = {
    "Dask": lambda: dd.from_pandas(PANDAS, npartitions=2),
    "a Dask series": lambda: dd.from_pandas(PANDAS.set_index("item"), npartitions=2)["size"],
    "a pandas series": lambda: PANDAS.set_index("item")["size"],
    "to_dict": PANDAS.to_dict,
    "rows in two orders": lambda: {"item": {0: 7, 1: 9}, "size": {1: 2.5, 0: 1.5}},
    "records": lambda: PANDAS.to_dict("records"),
    "a NumPy record array": lambda: PANDAS.to_records(index=False),
    "an unused Int128": lambda: pl.DataFrame(COLUMNS).with_columns(wide=pl.lit(1, pl.Int128)),
    "ids as Int128": lambda: pl.DataFrame(COLUMNS).cast({"item": pl.Int128}).lazy(),
    "unused objects": lambda: pl.DataFrame(COLUMNS | {"x": pl.Series([object()] * 2, dtype=pl.Object)}),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_is_read(kind):
    rows = read_table(FRAMES[kind](), ITEMS)
    assert (rows.names("item"), rows["size"].tolist()) == (["7", "9"], [1.5, 2.5])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.Series([1.5]), "item is missing"),
        (pl.Series("size", [1.5]), "item is missing"),
        (PANDAS.to_dict("split"), "item is missing"),
        (PANDAS.groupby("item"), "must be a data frame"),
        (np.ones((2, 2)), "must be a data frame"),
        ({"item": {0: 7}, "size": {1: 2.5}}, "different keys"),
        ({"item": [7], "size": {5: 2.5}}, "one value for each row"),
        ({"item": {7, 9}}, "one value for each row"),
    ],
)
def test_what_is_no_table_is_refused(frame, message):
    with pytest.raises(InputError, match=message):
        read_table(frame, ITEMS)
