"""A provider's web service: GET /lists/USER draws a list, while agreements are renewed in the background.

It serves the agreed policy while an agreement holds, and the baseline at any other time. Needs aiohttp.
"""

import argparse
import asyncio
import logging
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from aiohttp import web

from qpq_protocol import (
    ContentProvider,
    Identity,
    InDoubtError,
    Outcome,
    Peer,
    Policy,
    QpqError,
    Terms,
    verify,
)

DATA, IDENTITY, CDN_CERTIFICATE = "market/cp", "certs/cp", "certs/cdn/cert.pem"
RUNS = Path("run/service")

log = logging.getLogger("service")


@dataclass(frozen=True)
class Deal:
    id: str
    start: datetime
    end: datetime
    policy: Policy


class Recommender:
    def __init__(self, cdn_address: str, window: timedelta) -> None:
        self.cdn_address, self.window = cdn_address, window
        self.retry_seconds = min(60, window.total_seconds() / 10)
        self.identity = Identity.load(IDENTITY)
        self.baseline = Policy.baseline(ContentProvider.load(DATA))
        self.deals: list[Deal] = []
        self.restore()

    async def get_list(self, request: web.Request) -> web.Response:
        """The clock is read for each request, so an agreement lapses on time whatever the background does."""
        user, now = request.match_info["user"], datetime.now(UTC)
        deal = next((d for d in self.deals if d.start <= now < d.end and user in d.policy), None)
        policy = deal.policy if deal else self.baseline
        if user not in policy:
            raise web.HTTPNotFound(text="no such user")
        return web.json_response({"items": policy.sample(user), "agreement": deal.id if deal else None})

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
            if outcome.agreed and outcome.policy:
                self.adopt(outcome, outcome.policy)
            else:
                log.info("no deal: %s", outcome.reason)
                await asyncio.sleep(self.window.total_seconds() / 2)

    async def negotiate(self) -> Outcome:
        provider = await asyncio.to_thread(ContentProvider.load, DATA)  # The latest export.
        self.baseline = await asyncio.to_thread(Policy.baseline, provider)
        now = datetime.now(UTC)
        # Each window starts where the last one ends, so that no request is settled under two agreements.
        start = self.deals[-1].end if self.deals and self.deals[-1].end > now else None
        terms = Terms(price=0.11, discount=0.3, valid_from=start, valid_for=self.window)
        out = RUNS / f"{now:%Y%m%dT%H%M%S.%fZ}"
        peer = Peer(provider, terms, identity=self.identity, trust=CDN_CERTIFICATE, out=out)
        for _ in range(10):
            try:
                return await peer.negotiate_async(self.cdn_address)
            except InDoubtError:  # This side has signed, and the same call fetches the other signature.
                await asyncio.sleep(self.retry_seconds)
        return await peer.negotiate_async(self.cdn_address)

    def adopt(self, outcome: Outcome, policy: Policy) -> None:
        assert outcome.negotiation_id and outcome.valid_from and outcome.valid_until
        deal = Deal(outcome.negotiation_id, outcome.valid_from, outcome.valid_until, policy)
        self.deals = [*(d for d in self.deals if d.end > datetime.now(UTC)), deal]
        log.info("agreement %s holds from %s to %s", deal.id, deal.start, deal.end)

    def restore(self) -> None:
        """A restart does not end an agreement. Only the last two can still hold: this window's and the next."""
        for path in sorted(RUNS.glob("*/agreement.json"))[-2:]:
            try:
                outcome = verify(path, {"cp": self.identity.certificate, "cdn": CDN_CERTIFICATE}).outcome
                if outcome.agreed:
                    self.adopt(outcome, Policy.load(path.parent))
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
