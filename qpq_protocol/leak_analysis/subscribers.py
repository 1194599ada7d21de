"""How many subscribers' rows can be picked out by someone who knows a few of their favourite titles."""

import numpy as np

from qpq_protocol._util.arrays import Indices, offsets_of
from qpq_protocol.leak_analysis.report import Subscribers
from qpq_protocol.market.provider import ContentProvider

_KNOWN = (1, 2, 3, 5)
_FAVOURITES = 10
"""How many of a user's candidates count as its favourites: the most relevant, or else those that earn most."""
_MOST_TRIED = 1000


def subscribers(provider: ContentProvider, random: np.random.Generator, *, lists_cross: bool) -> Subscribers:
    """Measure the share of the rows that a few known favourites single out.

    A row is singled out if it alone is the best match: by favourites among its candidates, then in its baseline.
    That is all that the market says of a row. Zones and proposals can only narrow the choice further.
    """
    from scipy.sparse import csr_array, vstack

    blocks, width, heavy = list(provider.blocks), len(provider.catalogue.items), max(_KNOWN) + 1
    lists = (block.public for block in blocks)
    matches = vstack(
        [csr_array((np.int8(heavy) + b.baseline, b.items, b.offsets), (b.users, width)) for b in lists]
    ).tocsc()
    users = matches.shape[0]
    firsts = offsets_of([block.public.users for block in blocks], np.int64)
    tried = random.choice(users, min(users, _MOST_TRIED), replace=False)
    found = np.zeros(len(_KNOWN))
    for user in tried.tolist():
        index = int(np.searchsorted(firsts, user, side="right")) - 1
        block, row = blocks[index], user - firsts[index]
        own = slice(*block.public.offsets[row : row + 2])
        liking = (block.revenue if block.relevance is None else block.relevance)[own]
        best = np.lexsort((random.random(len(liking)), -liking))[:_FAVOURITES]
        favourites: Indices = random.permutation(block.public.items[own][best])
        scores, counted = np.zeros(users, np.int8), 0
        for place, known in enumerate(_KNOWN):
            for item in favourites[counted:known]:
                column = slice(*matches.indptr[item : item + 2])
                scores[matches.indices[column]] += matches.data[column]
            counted = known
            found[place] += np.count_nonzero(scores >= scores[user]) == 1
    shares = tuple((found / len(tried)).tolist())
    return Subscribers(
        users=users,
        rows_sent=users if lists_cross else 0,
        tried=len(tried),
        known_favourites=_KNOWN,
        singled_out=shares if lists_cross else (0.0,) * len(shares),
        if_lists_crossed=shares,
    )
