"""A provider's web service: GET /lists/USER?zone=ZONE ranks fresh candidates, for any user.

It ranks by the agreed rule while an agreement holds, and by revenue at any other time. Agreements are renewed in the
background. Needs aiohttp.
"""

import argparse
import asyncio
import logging
import random
import socket
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from aiohttp import web

from qpq_protocol import (
    ContentProvider,
    Identity,
    Outcome,
    Peer,
    QpqError,
    Ranker,
    Terms,
    verify,
)

DATA, IDENTITY, CDN_CERTIFICATE = "market/cp", "certs/service", "certs/cdn/cert.pem"
RUNS, SLOTS = Path("run/service"), 5

log = logging.getLogger("service")


@dataclass(frozen=True)
class Deal:
    start: datetime
    end: datetime
    ranker: Ranker


def fresh_candidates(user: str, titles: Sequence[str]) -> dict[str, float]:
    """Stands in for your recommender: some titles for this request, and what a play of each would earn."""
    taste = random.Random(user)
    return {title: taste.uniform(0.45, 0.5) for title in taste.sample(titles, min(500, len(titles)))}


class Recommender:
    def __init__(self, cdn_address: str, window: timedelta) -> None:
        self.cdn_address, self.window = cdn_address, window
        self.retry_seconds = min(60, window.total_seconds() / 10)
        self.identity = Identity.load(IDENTITY)
        self.catalogue = ContentProvider.load(DATA).catalogue
        self.sizes = dict(zip(self.catalogue.items, self.catalogue.sizes.tolist(), strict=True))
        self.deals: list[Deal] = []
        self.restore()

    async def get_list(self, request: web.Request) -> web.Response:
        """The clock is read for each request, so an agreement lapses on time whatever the background does."""
        user, now = request.match_info["user"], datetime.now(UTC)
        revenues = fresh_candidates(user, self.catalogue.items)
        if not (deal := next((deal for deal in self.deals if deal.start <= now < deal.end), None)):
            usual = sorted(revenues, key=revenues.__getitem__, reverse=True)
            return web.json_response({"items": usual[:SLOTS], "agreement": None})
        zone = request.query.get("zone", self.catalogue.zones[0])
        items = deal.ranker.rank(
            zone, list(revenues), list(revenues.values()), SLOTS, seed=user, sizes=self.sizes, at=now
        )
        return web.json_response({"items": items, "agreement": deal.ranker.negotiation_id})

    async def keep_renewing(self) -> None:
        while True:
            if self.deals:  # Start halfway through the last window, which leaves time for retries.
                last = self.deals[-1]
                due = last.start + (last.end - last.start) / 2
                await asyncio.sleep((due - datetime.now(UTC)).total_seconds())
            try:
                outcome = await self.negotiate()
            except (QpqError, OSError) as error:
                log.warning("negotiation failed, to be tried again: %r", error)
                await asyncio.sleep(self.retry_seconds)
                continue
            if outcome.agreed and outcome.ranker:
                self.adopt(outcome.ranker)
            else:
                log.info("no deal: %s", outcome.reason)
                await asyncio.sleep(self.window.total_seconds() / 2)

    async def negotiate(self) -> Outcome:
        provider = await asyncio.to_thread(ContentProvider.load, DATA)  # The latest sample of the users.
        now = datetime.now(UTC)
        # Each window starts where the last one ends, so that no request is settled under two agreements.
        start = self.deals[-1].end if self.deals and self.deals[-1].end > now else None
        terms = Terms(price=0.11, savings_share=0.5, valid_from=start, valid_for=self.window)
        out = RUNS / f"{now:%Y%m%dT%H%M%S.%fZ}"
        peer = Peer(provider, terms, identity=self.identity, trust=CDN_CERTIFICATE, out=out, method="savings")
        return await peer.negotiate_async(self.cdn_address)

    def adopt(self, ranker: Ranker) -> None:
        assert ranker.valid_from and ranker.valid_until
        deal = Deal(ranker.valid_from, ranker.valid_until, ranker)
        self.deals = [*(d for d in self.deals if d.end > datetime.now(UTC)), deal]
        log.info("agreement %s holds from %s to %s", ranker.negotiation_id, deal.start, deal.end)

    def restore(self) -> None:
        """A restart does not end an agreement. Only the last two can still hold: this window's and the next."""
        for path in sorted(RUNS.glob("*/agreement.json"))[-2:]:
            try:
                outcome = verify(
                    path.parent, {"cp": self.identity.certificate, "cdn": CDN_CERTIFICATE}
                ).outcome
                if outcome.agreed:
                    self.adopt(Ranker.load(path.parent))
            except QpqError as error:
                log.warning("not restored: %r", error)


def make_app(recommender: Recommender) -> web.Application:
    async def renewing(_: web.Application) -> AsyncIterator[None]:
        task = asyncio.create_task(recommender.keep_renewing())
        yield
        task.cancel()  # A negotiation under way ends too, and the CDN is told.
        with suppress(asyncio.CancelledError):
            await task

    app = web.Application()
    app.router.add_get("/lists/{user}", recommender.get_list)
    app.cleanup_ctx.append(renewing)
    return app


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cdn", default="127.0.0.1:7443", metavar="HOST:PORT")
    parser.add_argument("--port", type=int, default=8080, help="for HTTP, on loopback")
    parser.add_argument("--window", type=int, default=24 * 3600, metavar="SECONDS", help="of each agreement")
    args = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        app = make_app(Recommender(args.cdn, timedelta(seconds=args.window)))
        port = socket.create_server(("127.0.0.1", args.port))
    except (QpqError, OSError) as error:
        sys.exit(str(error))
    log.info("Listening on 127.0.0.1:%d", port.getsockname()[1])
    web.run_app(app, sock=port, print=None, access_log=None)


if __name__ == "__main__":
    main()
