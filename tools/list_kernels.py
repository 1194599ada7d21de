"""Renew qpq_protocol/compute/kernels.json: python -m tools.list_kernels

It runs every job on a small market, and notes the kernels that each one calls, with the arguments' types.
"""

import io
import json
import tempfile
import threading
from collections import defaultdict
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numba
import numpy as np
from numba.core.registry import CPUDispatcher

from qpq_protocol import Limits, Mediator, Protection, Terms
from qpq_protocol.cli.main import main
from qpq_protocol.compute import kernel_list
from qpq_protocol.experiments.scenarios import synthetic
from qpq_protocol.experiments.scenarios.scenario import as_table, save_table
from qpq_protocol.experiments.scenarios.traffic import expected_deliveries
from qpq_protocol.protocol.methods.registry import METHODS
from tests.markets import random_market
from tests.peers import ANY_PORT, Stage, together
from tests.realistic import realistic_market

FIXED, RANGE = Terms(0.11, 0.3, tolerance=0.01), Terms(0.11, (0.1, 0.4), tolerance=0.01)
NO_DEAL = Terms(0.11, 0.9)
PATIENT = Limits(timeout=600, connect_timeout=600)  # A kernel that is not listed yet is compiled on the way.
NOISE = Protection(0.001, 1, key=bytes(32))

# Each runs in a folder with a market and a finished negotiation.
_MARKET, _TERMS = "--cp {0}/market/cp --cdn {0}/market/cdn", "--price 0.11 --discount 0.3"
_TRUST = "--trust {0}/certs/cp/cert.pem --trust {0}/certs/cdn/cert.pem"
COMMANDS = [
    f"solve {_MARKET} --price 0.11 --discount 0.1:0.4 --out {{0}}/solved",
    f"solve {_MARKET} {_TERMS} --caching --out {{0}}/cached",
    f"sweep {_MARKET} --price 0.11 --discount 0.1:0.4 --steps 2",
    f"solve {_MARKET} --price 0.11 --savings-share 0.1:0.9 --observed {{0}}/deliveries.csv --out {{0}}/shared",
    f"compare {_MARKET} {_TERMS}",
    f"check --role cp --data {{0}}/market/cp {_TERMS}",
    f"check --role cdn --data {{0}}/market/cdn --catalogue {{0}}/market/cp/items.csv {_TERMS}",
    f"verify {{0}}/run/cp {_TRUST}",
    f"report {{0}}/run/cp {_TRUST}",
    f"settle {{0}}/run/cdn --traffic {{0}}/run/cdn/demand.csv {_TRUST}",
    "sample {0}/run/cp --seed 1 --out {0}/lists.csv",
    f"leakage --role cp --data {{0}}/market/cp {_TERMS}",
    f"leakage --role cdn --data {{0}}/market/cdn {_TERMS}",
    f"leakage --role cdn --data {{0}}/market/cdn {_TERMS} --method tariff --exact-costs",
]

_thread = threading.local()


def _form(value):
    """All that `numba.typeof` goes by. That is too slow to ask on every call."""
    if isinstance(value, tuple):
        return type(value), *map(_form, value)
    return (value.dtype, value.ndim, value.flags.num) if isinstance(value, np.ndarray) else type(value)


@contextmanager
def calls_noted():
    """Yields the jobs that make each call. Outside `as_job`, the job is "other"."""
    jobs, call, spellings = defaultdict(set), CPUDispatcher.__call__, {}

    def noting(kernel, *arguments):
        if not (types := spellings.get(form := _form(arguments))):
            types = json.dumps([kernel_list.spelled(numba.typeof(value)) for value in arguments])
            spellings[form] = types
        jobs[f"{kernel.py_func.__module__}:{kernel.__name__}", types].add(getattr(_thread, "job", "other"))
        return call(kernel, *arguments)

    with patch.object(CPUDispatcher, "__call__", noting):
        yield jobs


def as_job(job, function, *arguments):
    def run():
        _thread.job = job
        return function(*arguments)

    return run


def negotiate(folder, market, terms, method, host, *, protected=False, **provider_options):
    """One negotiation over TLS, in which `host` listens and mediates."""
    stage, options = (
        Stage(folder),
        {"method": method, "threads": 1, "keep_transcript": True, "limits": PATIENT},
    )
    own = {"cp": provider_options, "cdn": {}}
    if protected:
        options["protection"] = NOISE
    if METHODS[method].shares_savings:
        shares = (0.99, 0.99) if terms is NO_DEAL else terms.discount_range
        terms = replace(terms, discount=None, savings_share=shares)
        own["cp"]["observed"] = own["cdn"]["observed"] = as_table(expected_deliveries(*market))
    if METHODS[method].posts_costs:
        own["cp"]["min_users"], own["cdn"]["exact_costs"] = 1, not protected
    if host == "mediator":
        options |= {"mediator": "third-party", "trust_mediator": stage.cert("mediator")}
    nodes = dict(zip(own, stage.peers(market, terms, **own, **options), strict=True))
    jobs = {role: kernel_list.party_jobs(role, method, caching=terms.caching)[-1] for role in own}
    if host == "mediator":
        identity, trust = stage.identities[host], [stage.cert(role) for role in own]
        nodes[host] = Mediator(identity=identity, trust=trust, out=stage.out(host), threads=1, limits=PATIENT)
        jobs[host] = kernel_list.MEDIATOR
    with nodes.pop(host).listen(ANY_PORT) as listener:
        callers = [as_job(jobs[role], peer.negotiate, listener.address) for role, peer in nodes.items()]
        for outcome in together(as_job(jobs[host], lambda: listener.accept(timeout=600)), *callers):
            if isinstance(outcome, Exception):
                raise outcome


def run_every_job(folder):
    scenario = synthetic(12, items=40, candidates=10)
    scenario.save(folder / "market")
    plain = scenario.provider(), scenario.cdn()
    save_table(folder / "deliveries.csv", expected_deliveries(*plain))
    varied = random_market(1, ragged=True, weights=True, sizes=True, floors=True)
    places = (folder / str(number) for number in range(1000))
    negotiate(folder, plain, FIXED, "dcr", "cdn")
    negotiate(next(places), plain, FIXED, "dcr", "cdn", warm_start=folder / "run/cp")
    negotiate(next(places), plain, replace(FIXED, caching=True), "dcr", "mediator")
    *thin, thin_terms = realistic_market(2, thin=True, users=20, cohorts=True)  # Its rounds restart.
    negotiate(next(places), thin, thin_terms, "dcr", "mediator")
    for method in METHODS:
        hosts = ["mediator"] * 3 if method == "ccr" else ["cp", "cdn", "mediator"]
        negotiate(next(places), varied, RANGE, method, hosts[0])
        negotiate(next(places), plain, NO_DEAL, method, hosts[1])
        negotiate(next(places), plain, FIXED, method, hosts[2])
        negotiate(next(places), plain, FIXED, method, hosts[1], protected=True)
    for command in COMMANDS:
        with redirect_stdout(io.StringIO()):
            assert main([word.format(folder) for word in command.split()]) == 0, command


def listing(folder):
    """The text of kernels.json, with one call a line."""
    with calls_noted() as noted:
        run_every_job(folder)
    lines = []
    for (kernel, types), jobs in sorted(noted.items()):
        # A job for caching lists only what that adds, and "other" only what nothing else calls.
        needed = sorted(job for job in jobs - {"other"} if job.rpartition(" ")[0] not in jobs) or ["other"]
        lines.append(json.dumps({"kernel": kernel, "jobs": needed, "arguments": json.loads(types)}))
    return "[\n" + ",\n".join(lines) + "\n]\n"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        kernel_list.PATH.write_text(listing(Path(scratch)))
