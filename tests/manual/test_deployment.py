"""The commands of docs/deployment.md, run by an unprivileged user on a read-only install."""

import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

import qpq_protocol
from qpq_protocol import Mediator, Terms
from qpq_protocol.compute import kernel_cache, precompile
from tests.deals import EVERY_METHOD, by_role
from tests.peers import CASES, Stage, free_address, together

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parents[2] / "docs/deployment.md"
NOBODY = 65534
AS_USER = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}
LIBRARIES = sysconfig.get_path("purelib")


@pytest.fixture
def python():
    """One that the user may run. The suite's own may be inside root's home."""
    for program in (sys.executable, shutil.which(f"python{sysconfig.get_python_version()}", path=os.defpath)):
        with suppress(OSError, subprocess.CalledProcessError):
            if program:
                subprocess.run(
                    [program, "-c", f"import os; os.listdir({LIBRARIES!r})"], check=True, **AS_USER
                )
                return program
    pytest.skip("cannot drop privileges: no unprivileged user can run this Python with its libraries")


@pytest.fixture
def image(python):
    """What the Containerfile makes, with the suite's kernels, and the mounts. Only `srv` itself can be written."""
    with tempfile.TemporaryDirectory() as name:  # Unlike `tmp_path`, it has no private parent.
        root, package = Path(name), Path(name, "lib/qpq_protocol")
        precompile.compile_in_helpers(precompile.missing())
        shutil.copytree(qpq_protocol.__path__[0], package)
        shutil.copytree(kernel_cache.writable_folder(), package / "__pycache__", dirs_exist_ok=True)
        (root / "bin").mkdir()
        (root / "bin/qpq").write_text(f'#!/bin/sh\nexec "{python}" -m qpq_protocol "$@"\n')
        Stage(root / "srv")
        shutil.copytree(CASES / "ties", root / "srv/tables")
        for path in (root, *root.rglob("*")):
            if AS_USER and path.is_relative_to(root / "srv"):
                os.chown(path, NOBODY, NOBODY)
            path.chmod(0o400 if path.name == "key.pem" else 0o555)
        (root / "srv").chmod(0o755)
        yield root


def test_the_pages_commands_run_without_privileges_and_compile_nothing(image):
    script = "".join(re.findall(r"(?ms)^```bash\n(.*?)^```", PAGE.read_text()))
    script = re.sub(r"(0\.0\.0\.0|cdn\.example\.com):7443", free_address(), script)
    script = script.replace("0.0.0.0:8080", "127.0.0.1:0")
    assert "0.0.0.0" not in script and "example.com" not in script
    environment = {
        **{name: value for name, value in os.environ.items() if re.match("NUMBA_(?!CACHE_DIR)", name)},
        "PATH": f"{image / 'bin'}{os.pathsep}{os.defpath}",
        "PYTHONPATH": f"{image / 'lib'}{os.pathsep}{LIBRARIES}",
        "HOME": str(image),
    }
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            ["bash", "-ec", f"test ! -w ../lib/qpq_protocol/__pycache__\n{script}"],
            cwd=image / "srv",
            env=environment,
            stdout=log,
            stderr=log,
            start_new_session=True,
            **AS_USER,
        ) as shell,
    ):
        try:
            status = shell.wait(300)
        finally:
            with suppress(ProcessLookupError):  # A failed script may leave its server behind.
                os.killpg(shell.pid, signal.SIGKILL)
        log.seek(0)
        printed = log.read()
    assert status == 0, printed
    assert "Reusing the result" in printed and "Compiling" not in printed
    provider, server = (
        next((image / "srv/results" / role).rglob("agreement.json")) for role in ("cp", "cdn")
    )
    assert provider.read_bytes() == server.read_bytes()
    assert provider.stat().st_uid != 0


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_the_nightly_script_goes_on_night_after_night_under_every_method(stage, method):
    files = dict(re.findall(r"(?ms)^cat > (\S+) <<'END'\n(.*?)^END", PAGE.read_text()))
    address, is_share = free_address(), method == "savings"
    settings = files["cp.toml"].replace("cdn.example.com:7443", address) + f'method = "{method}"\n'
    settings += 'mediator = "third-party"\ntrust_mediator = "certs/mediator/cert.pem"\n' * (method == "ccr")
    (stage.folder / "cp.toml").write_text(
        settings.replace("discount = 0.3", "savings_share = 0.5") if is_share else settings
    )
    (stage.folder / "nightly.sh").write_text(files["nightly.sh"])
    shutil.copytree(CASES / "ties", stage.folder / "tables")
    own = {
        "dcr": {},
        "ccr": {"mediator": "third-party", "trust_mediator": stage.cert("mediator")},
        "tariff": {"exact_costs": True},
        "savings": {"exact_costs": True, "observed": CASES / "ties/observed.csv"},
    }[method]
    terms = Terms(0.11, savings_share=0.5) if is_share else Terms(0.11, 0.3)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"

    def job(night):
        options = {
            "cwd": stage.folder,
            "env": os.environ | {"PATH": path},
            "capture_output": True,
            "text": True,
        }
        return subprocess.run(["sh", "nightly.sh", night], **options)

    for night in ("2031-05-01", "2031-05-02"):
        cdn = host = stage.peer("cdn", terms=terms, method=method, out=stage.out("cdn") / night, **own)
        others = []
        if method == "ccr":
            trust, identity = by_role(stage), stage.identities["mediator"]
            host = Mediator(identity=identity, trust=trust, out=stage.out("mediator") / night)
            others = [partial(cdn.negotiate, address)]
        with host.listen(address) as listener:
            done, *_ = together(partial(job, night), partial(listener.accept, timeout=120), *others)
        assert done.returncode in (0, 3), done.stderr  # On so few users, a tariff's guards may leave no deal.
        assert (stage.folder / "results/cp" / night / "policy.csv").exists()
    assert ("warm start was not used" in done.stdout) == (method != "dcr")
