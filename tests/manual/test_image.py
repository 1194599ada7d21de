"""The Containerfile and the Kubernetes fragments of docs/deployment.md, as far as reading them can tell."""

import os
import re
import tomllib
from pathlib import Path

import pytest

from qpq_protocol import Identity
from qpq_protocol.market.findings import Findings
from qpq_protocol.preflight.certificates import check_identity

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/deployment.md").read_text()
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
(CONTAINERFILE,) = re.findall(r"(?ms)^```dockerfile\n(.*?)^```", PAGE)
NEEDED = {"pyproject.toml", PROJECT["readme"], "LICENSE", "qpq_protocol"}


def test_the_image_gets_what_a_wheel_needs_and_nothing_else_of_the_clone():
    copies = re.findall(r"(?m)^(?:COPY|ADD) (.*) \S+$", CONTAINERFILE)
    assert {source for line in copies for source in line.split()} == NEEDED


def test_the_builder_is_sent_no_more_than_that():
    first, *rest = re.findall(r"(?m)^[^#\n].*", (ROOT / ".dockerignore").read_text())
    assert first == "*"
    assert {rule[1:] for rule in rest if rule.startswith("!")} == NEEDED


def test_the_image_has_dask():
    (extras,) = re.findall(r"pip install .*/src\[(.*?)\]", CONTAINERFILE)
    installed = [need for extra in extras.split(",") for need in PROJECT["optional-dependencies"][extra]]
    assert any(need.startswith("distributed") for need in installed)


def test_every_pod_mounts_its_volumes_for_the_images_group():
    yaml = pytest.importorskip("yaml")
    job, server = map(yaml.safe_load, re.findall(r"(?ms)^```yaml\n(.*?)^```", PAGE))
    (group,) = re.findall(r"(?m)^USER \d+:(\d+)$", CONTAINERFILE)
    for pod in (job["jobTemplate"]["spec"]["template"]["spec"], server):
        assert pod["securityContext"]["fsGroup"] == int(group)
        assert pod["securityContext"]["fsGroupChangePolicy"] == "OnRootMismatch"


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize(
    ("mode", "is_own", "advice"), [(0o440, False, None), (0o444, False, "440"), (0o440, True, "600")]
)
def test_a_key_may_be_open_to_the_group_only_if_it_is_a_mounted_secret(
    tmp_path, monkeypatch, mode, is_own, advice
):
    identity, findings, key = Identity.generate("cp"), Findings(), tmp_path / "key.pem"
    identity.save(tmp_path)
    key.chmod(mode)
    monkeypatch.setattr(os, "geteuid", lambda: key.stat().st_uid + (not is_own))
    check_identity(identity, tmp_path, True, findings)
    assert [warning[-3:] for warning in findings.warnings] == ([advice] if advice else [])
