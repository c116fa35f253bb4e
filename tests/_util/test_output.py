import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from vscopf._util.errors import InputError
from vscopf._util.output import NOTHING, Output, as_written, digest, table_headed

TABLE, OLD, NEW = table_headed("bus"), "bus,name\n1,Nord\n", "bus,name\n1,Süd €\n"


@pytest.fixture
def old(tmp_path):
    (tmp_path / "a.csv").write_text(OLD)
    return tmp_path / "a.csv"


def test_writing_again_replaces_keeps_the_mode_and_leaves_no_draft(tmp_path):
    path = tmp_path / "new" / ("a" * 250)
    Output(path, TABLE).write(OLD)
    path.chmod(0o600)
    Output(path, TABLE).write(NEW)
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (NEW.encode(), 0o600)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("heading", ["unit", "bu"])
def test_a_file_of_another_kind_stays(old, heading):
    output = Output(old, table_headed(heading))
    with pytest.raises(InputError, match="a.csv: is not an earlier table of this kind, so it stays"):
        output.write(NEW)
    output.remove()
    assert old.read_text() == OLD


def test_a_read_only_file_stays(old):
    old.chmod(0o444)
    with pytest.raises(InputError, match="is read-only"):
        Output(old, TABLE).write(NEW)
    assert old.read_text() == OLD


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_an_input_stays_under_any_name(old, link):
    link(other := old.with_name("b.csv"), old)
    with pytest.raises(InputError, match="would overwrite the input a.csv"):
        Output(other, TABLE, [old]).write(NEW)
    assert old.read_text() == OLD


def test_a_file_that_was_not_named_is_replaced_only_if_it_is_ours_or_nothing_is_lost(old):
    with pytest.raises(InputError, match="vscopf has no record of this file"):
        Output(old, as_written(digest(NEW))).write(NEW)
    Output(old, NOTHING).write(OLD)
    Output(old, as_written(digest(OLD))).write("")
    Output(old, NOTHING).write(NEW)
    assert old.read_text("utf-8") == NEW


@pytest.mark.parametrize("target", ["a.csv", "later/b.csv"])
def test_a_link_is_written_through(old, target):
    (link := old.with_name("link")).symlink_to(target)
    Output(link, TABLE).write(NEW)
    assert link.is_symlink() and (old.parent / target).read_text("utf-8") == NEW


def test_a_folder_and_a_circle_of_links_are_refused(tmp_path):
    (tmp_path / "circle").symlink_to("circle")
    for path in tmp_path, tmp_path / "circle":
        with pytest.raises(InputError, match="cannot write"):
            Output(path, TABLE).write(NEW)
    assert (tmp_path / "circle").is_symlink()


def test_a_fifo_is_written_into(tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")
    with ThreadPoolExecutor() as pool:
        read = pool.submit(fifo.read_bytes)
        Output(fifo, TABLE).write(NEW)
    assert read.result() == NEW.encode() and fifo.is_fifo()


def test_a_device_is_written_into():
    controller, terminal = os.openpty()
    try:
        Output(device := Path(os.ttyname(terminal)), TABLE).write("bus")
        assert os.read(controller, 10) == b"bus" and device.is_char_device()
    finally:
        os.close(controller)
        os.close(terminal)


def test_the_standard_output_is_written_into_even_if_it_is_a_file(tmp_path):
    (link := tmp_path / "link").symlink_to("/dev/stdout")
    script = (
        "import pathlib, sys; from vscopf._util.output import *; print('before', flush=True);"
        "Output(pathlib.Path(sys.argv[1]), NOTHING).write('table '); print('after')"
    )
    with (tmp_path / "log").open("w") as log:
        subprocess.run([sys.executable, "-c", script, link], stdout=log, check=True)
    assert (tmp_path / "log").read_text() == "before\ntable after\n"
