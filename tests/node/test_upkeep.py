"""A server over time: trust that is withdrawn, files that are mended, and folders that are left over."""

import gc
import os
import queue
import shutil
import threading
import weakref

import pytest

from qpq_protocol import Identity, Server, TransportError, server
from qpq_protocol.audit import journal
from qpq_protocol.cli.main import main
from qpq_protocol.cli.partners import Partners
from qpq_protocol.node.host import Host
from tests.node.test_resumption import crash
from tests.node.test_server import rewrite, write_config
from tests.peers import ANY_PORT, CASES, impatient, together
from tests.pki.authority import Issued


@pytest.fixture
def config(stage):
    shutil.copytree(CASES / "ties" / "cdn", stage.folder / "data")
    return write_config(stage, "cp")


def upkeep_runs(monkeypatch):
    """A function that waits until a server has looked at its folders three more times."""
    looked, unfinished = threading.Semaphore(0), Host.unfinished
    monkeypatch.setattr(server, "_UPKEEP_SECONDS", 0.01)
    monkeypatch.setattr(Host, "unfinished", lambda host: looked.release() or unfinished(host))

    def wait(partners=1):
        while looked.acquire(blocking=False):
            pass
        assert all(looked.acquire(timeout=30) for _ in range(3 * partners))

    return wait


@pytest.mark.parametrize("change", ["the partner goes", "its pin is replaced", "its tables are reloaded"])
def test_a_negotiation_under_way_goes_on_only_while_its_caller_is_trusted(stage, change):
    partners, ended = {"cp": stage.peer("cdn")}, queue.SimpleQueue()
    trust = stage.cert("mediator" if "pin" in change else "cp")
    after = {} if "goes" in change else {"cp": stage.peer("cdn", trust=trust)}

    def reload(step):
        nonlocal partners
        if step.round == 1:
            partners = after
            host._reload()

    with Server(ANY_PORT, lambda: partners, on_end=ended.put) as host:
        caller = stage.peer("cp", limits=impatient(60 if "tables" in change else 2))
        (result,) = together(lambda: caller.negotiate(host.address, timeout=60, progress=reload))
        if "tables" not in change:
            assert isinstance(result, TransportError)
            assert "no longer trusted as 'cp'" in str(ended.get(timeout=60).error)
            assert not list(stage.folder.rglob("agreement.json"))
            partners = {"cp": stage.peer("cdn")}
            result = stage.peer("cp").negotiate(host.address)
        assert result.agreed
    assert len(list(stage.out("cdn").iterdir())) == 1


def test_a_pin_that_is_replaced_in_place_is_noticed_though_its_size_and_date_stay(stage, config):
    pin, other = stage.cert("cp"), Identity.generate("cp")
    pin.write_bytes(pin.read_bytes().ljust(2000))
    partners, before = Partners(config), pin.stat()
    pin.write_bytes(other.certificate.ljust(2000))
    os.utime(pin, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert partners()["cp"].as_host().trust.expects(other.chain)


def test_a_setting_that_does_not_reload_is_named(stage, config, capsys):
    partners = Partners(config)
    rewrite(stage, "0.11", "0.125")
    partners()
    assert "not reloaded" not in capsys.readouterr().err
    rewrite(stage, "price =", "refuse_overlap = true\nprice =")
    partners()
    assert f"refuse_overlap in {config} changes only when the server restarts" in capsys.readouterr().err


def leave_damaged(folder):
    folder.mkdir(parents=True)
    (folder / ".unfinished").touch()
    (folder / "audit.jsonl").write_text("nonsense\nnonsense\n")


def test_a_damaged_folder_that_partners_share_is_not_reported_again_and_again(stage, monkeypatch):
    wait, ended = upkeep_runs(monkeypatch), []
    leave_damaged(stage.out("cdn") / "old")
    partners = {name: stage.peer("cdn", trust=stage.cert(name)) for name in ("cp", "mediator")}
    with Server(ANY_PORT, partners, on_end=ended.append):
        wait(partners=2)
    assert [served.partner for served in ended] == ["cp", "mediator"]


def test_tables_that_were_replaced_are_let_go(stage, monkeypatch):
    wait, partners = upkeep_runs(monkeypatch), {"cp": stage.peer("cdn")}
    leave_damaged(stage.out("cdn") / "old")
    earlier = weakref.ref(partners["cp"]._node)
    with Server(ANY_PORT, lambda: partners) as host:
        wait()
        shutil.rmtree(stage.out("cdn") / "old")
        partners["cp"] = stage.peer("cdn")
        host._reload()
        wait()
        gc.collect()
        assert earlier() is None


def test_a_server_whose_certificate_has_expired_still_writes_out_what_it_signed(stage, config, monkeypatch):
    valid = Issued("cdn")
    served, write_new = stage.folder / "served" / "cp", journal.write_new

    def write(path, content, **options):
        if path.name == "agreement.json" and served in path.parents:
            crash()
        write_new(path, content, **options)

    with monkeypatch.context() as patch:
        patch.setattr(journal, "write_new", write)
        with stage.peer("cdn", identity=valid.identity, out=served).serve(ANY_PORT) as host:
            assert stage.peer("cp", trust=valid.pem).negotiate(host.address).agreed
    assert not list(served.rglob("agreement.json"))
    shutil.rmtree(stage.cert("cdn").parent)
    Issued("cdn", key=valid.key, days=(-9, -1)).identity.save(stage.cert("cdn").parent)
    assert main(["serve", str(config)]) == 2
    (agreement,) = served.rglob("agreement.json")
    assert agreement.read_bytes() == (stage.out("cp") / "agreement.json").read_bytes()
