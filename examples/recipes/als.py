"""From a real recommender to a provider's tables: `implicit`'s ALS, on made-up ratings.

python examples/recipes/als.py subscription --out run/als
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
from implicit.als import AlternatingLeastSquares
from pyarrow.csv import write_csv
from query import query
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

USERS, TITLES, GENRES, CANDIDATES = 300, 200, 5, 30

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("revenue", choices=["subscription", "advertising"])
parser.add_argument("--out", type=Path, default=Path("run/als"), help="a new folder")
args = parser.parse_args()
if args.out.exists():
    parser.error(f"{args.out} already exists")
(folder := args.out / "cp").mkdir(parents=True)

# Put your own data here. Each user has watched and rated mostly one genre.
rng = np.random.default_rng(0)
users, items = (
    np.char.add("user-", np.arange(USERS).astype(str)),
    np.char.add("item-", np.arange(TITLES).astype(str)),
)
liked = np.arange(USERS)[:, None] % GENRES == np.arange(TITLES) % GENRES
watched = rng.random(liked.shape) < np.where(liked, 0.4, 0.02)
ratings = csr_matrix(watched * (rng.integers(1, 4, liked.shape) + 2 * liked), dtype=np.float32)
hours = rng.uniform(1.2, 2.2, TITLES).round(2)
write_csv(pa.table({"item": items, "hours": hours, "royalty": [0.002] * TITLES}), args.out / "titles.csv")

# Ask for several times as many titles as a list shows: the deal chooses among them.
with threadpool_limits(1, "blas"):  # `implicit` has its own threads.
    model = AlternatingLeastSquares(factors=GENRES, random_state=0)
    model.fit(ratings, show_progress=False)
    best, scores = model.recommend(np.arange(USERS), ratings, N=CANDIDATES)
table = pa.table({"user": users.repeat(CANDIDATES), "item": items[best.ravel()], "score": scores.ravel()})
titles = args.out / "titles.csv"
for line in query(args.revenue, out=folder / "candidates.csv", tables={"scores": table}, titles=titles):
    print(line)

# The floor keeps a list's average relevance within a tenth of today's.
relevance = np.maximum(scores, 0) / scores[:, :1]
viewers = {
    "user": users,
    "zone": np.where(np.arange(USERS) % 2, "east", "west"),
    "weight": watched.sum(axis=1),  # Plays to expect in the window.
    "follow_rate": [0.6] * USERS,
    "slots": [5] * USERS,
    "min_relevance": 0.9 * relevance[:, :5].mean(axis=1),
}
write_csv(pa.table(viewers), folder / "users.csv")
write_csv(pa.table({"item": items, "size": 1.5 * hours}), folder / "items.csv")
print(f"Wrote {folder}.")
