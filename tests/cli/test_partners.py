"""`qpq serve` notices a change to any file that it has read, however that file is reached."""

import shutil

import pytest

from qpq_protocol.cli.partners import Partners
from tests.node.test_server import rewrite, write_config
from tests.peers import CASES


@pytest.fixture
def config(stage):
    shutil.copytree(CASES / "ties" / "cdn", stage.folder / "data")
    return write_config(stage, "cp")


def assert_reloads_only_after(change, config, capsys):
    partners = Partners(config)
    before = partners()["cp"]
    assert partners()["cp"] is before
    change()
    assert partners()["cp"] is not before
    assert "not reloaded" not in capsys.readouterr().err


@pytest.mark.parametrize("linked", ["links", "links/export=1"])
def test_a_part_that_changes_behind_a_link_is_read_again(stage, config, capsys, linked):
    data = stage.folder / "data"
    part = data / "links/export=1/deep=1/part-0.csv"
    part.parent.mkdir(parents=True)
    (data / "links.csv").rename(part)
    (data / linked).symlink_to((data / linked).rename(stage.folder / "warehouse"))
    assert_reloads_only_after(lambda: part.write_text(part.read_text() + "\n"), config, capsys)


@pytest.mark.parametrize("name", ["metered/*.csv", "metered/day.csv"])
def test_a_table_named_by_a_pattern_or_a_stem_gains_a_part(stage, config, capsys, name):
    def export(number):
        (stage.folder / f"metered/day-0000{number}.csv").write_text(
            f"zone,item,gigabytes\nz,item-{number},1\n"
        )

    (stage.folder / "metered").mkdir()
    export(0)
    export(1)
    rewrite(stage, "price =", f'observed = "{name}"\nprice =')
    assert_reloads_only_after(lambda: export(2), config, capsys)


def test_links_in_a_circle_or_to_the_folder_above_cause_no_reload(stage, config):
    (stage.folder / "data/.again").symlink_to(".")
    (stage.folder / "data/.above").symlink_to("..")
    partners = Partners(config)
    before = partners()["cp"]
    (stage.folder / "unrelated").touch()
    assert partners()["cp"] is before


def test_a_folder_mounted_as_kubernetes_does_is_read_again_when_it_is_swapped(stage, config, capsys):
    data = stage.folder / "data"
    for version in ("..1", "..2"):
        shutil.copytree(CASES / "ties" / "cdn", data / version)
    (data / "..data").symlink_to("..1")
    for table in list(data.glob("*.csv")):
        table.unlink()
        table.symlink_to(f"..data/{table.name}")
    (data / "..next").symlink_to("..2")
    assert_reloads_only_after(lambda: (data / "..next").replace(data / "..data"), config, capsys)
