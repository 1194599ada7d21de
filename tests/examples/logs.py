"""A request, as each vendor logs it."""

import json
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

START, WEST = datetime(2031, 5, 1, tzinfo=UTC), timezone(timedelta(hours=-7))
CLOUDFRONT_FIELDS = (
    "date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer) cs(User-Agent) "
    "cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header cs-protocol cs-bytes time-taken "
    "x-forwarded-for ssl-protocol ssl-cipher x-edge-response-result-type cs-protocol-version fle-status "
    "fle-encrypted-fields c-port time-to-first-byte x-edge-detailed-result-type sc-content-type sc-content-len "
    "sc-range-start sc-range-end"
)


class Request(NamedTuple):
    state: str
    second: int = 0
    zone: str = "FRA"
    url: str = "/titles/007/0.ts"
    status: int = 200
    size: int = 1_000

    @property
    def time(self):
        return START + timedelta(seconds=self.second)


def cloudfront_fields(request):
    path, _, marks = request.url.replace("%", "%25").partition("?")
    return {
        "date": f"{request.time:%F}",
        "time": f"{request.time:%T}",
        "x-edge-location": f"{request.zone}56-P1",
        "sc-bytes": str(request.size),
        "cs-uri-stem": path,
        "sc-status": str(request.status),
        "cs(User-Agent)": '"Player',
        "cs-uri-query": marks or "-",
    } | {f"x-edge-{kind}result-type": request.state for kind in ("", "response-", "detailed-")}


def cloudfront_header(names=CLOUDFRONT_FIELDS):
    return f"#Version: 1.0\n#Fields: {names}"


def cloudfront(request, names=CLOUDFRONT_FIELDS, **more):
    fields = cloudfront_fields(request) | more
    return "\t".join(fields.get(name, "-") for name in names.split())


def cloudflare(request, **more):
    fields = {
        "EdgeStartTimestamp": f"{request.time:%FT%TZ}",
        "EdgeColoCode": request.zone,
        "ClientRequestURI": request.url,
        "EdgeResponseStatus": request.status,
        "EdgeResponseBytes": request.size,
        "CacheCacheStatus": request.state,
    }
    return json.dumps(fields | more)


def akamai(request, **more):
    path, _, marks = request.url.partition("?")
    fields = {
        "reqTimeSec": f"{request.time.timestamp():.3f}",
        "reqPath": path[1:],
        "statusCode": str(request.status),
        "bytes": str(request.size),
        "cacheStatus": request.state,
        "serverCountry": request.zone,
    }
    return json.dumps(fields | ({"queryStr": marks} if marks else {}) | more)


def fastly(request, **more):
    fields = {
        "timestamp": f"{request.time.astimezone(WEST):%FT%T%z}",
        "url": request.url,
        "response_state": request.state,
        "response_status": request.status,
        "response_body_size": request.size,
        "fastly_server": f"cache-abc-1234-{request.zone}",
        "fastly_is_edge": True,
    }
    return f"<134>{request.time:%FT%TZ} cache-abc1234 video[1]: {json.dumps(fields | more)}"


def media_cdn(request, **more):
    http = {"requestUrl": f"https://video.example{request.url}", "status": request.status}
    return json.dumps(
        {
            "timestamp": f"{request.time:%FT%T}.000000000Z",
            "httpRequest": http | ({"responseSize": str(request.size)} if request.size else {}),
            "jsonPayload": {"cacheStatus": request.state, "metroIataCode": request.zone} | more,
        }
    )


def combined(request, agent="Player"):
    stamp = f"{request.time.astimezone(WEST):%d/%b/%Y:%T %z}"
    return (
        f'192.0.2.1 - - [{stamp}] "GET {request.url} HTTP/1.1" {request.status} {request.size} "-" "{agent}"'
    )


def nginx(request):
    return combined(request, r"Player \x22a, b\x22 [1] HIT") + f" {request.zone} {request.state}"


def varnish(request):
    logged = request._replace(url=f"http://video.example{request.url}", size=request.size or "-")
    return combined(logged, r"Player \"a\" hit") + f" {request.zone} {request.state}"


def trafficserver(request, route="NONE/-"):
    return (
        f"{request.time.timestamp():.3f} 12 192.0.2.1 {request.state}/{request.status} {request.size} "
        f"GET http://video.example{request.url} - {route} video/mp2t {request.zone}"
    )


# The statuses that mean a hit, and those that mean a miss.
STATES = {
    cloudfront: ("Hit RefreshHit", "Miss"),
    cloudflare: ("hit stream_hit stale updating revalidated", "miss expired bypass ignored dynamic deferred"),
    akamai: ("1", "0"),
    fastly: ("HIT HIT-STALE HIT-SYNTH HIT-CLUSTER HIT-STALE-CLUSTER-WAIT", "MISS HITPASS PASS MISS-CLUSTER"),
    media_cdn: ("hit hit,stale stale", "miss fetch,miss,miss fetch,stale uncacheable"),
    nginx: ("HIT STALE UPDATING REVALIDATED", "MISS EXPIRED BYPASS"),
    varnish: ("hit synth", "miss pass pipe hitmiss hitpass"),
    trafficserver: (
        "TCP_HIT TCP_MEM_HIT TCP_CF_HIT TCP_REFRESH_HIT TCP_REFRESH_FAIL_HIT TCP_IMS_HIT",
        "TCP_MISS TCP_REFRESH_MISS TCP_CLIENT_REFRESH_MISS TCP_IMS_MISS TCP_SWAPFAIL_MISS",
    ),
}
