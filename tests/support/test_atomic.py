import sys

import pytest

from gpfda_torch.support.atomic import replacing


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def test_contents_reach_the_disk_before_the_name(path, monkeypatch):
    seen = []
    monkeypatch.setattr("os.fsync", lambda _: seen.append(path.exists()))
    with replacing(path) as temporary:
        temporary.write_text("new")
    assert (seen, path.read_text()) == ([False], "new")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_a_private_file_stays_private(path):
    path.touch(0o600)
    with replacing(path) as temporary:
        temporary.write_text("new")
        temporary.chmod(0o644)
    assert (path.stat().st_mode & 0o777, path.read_text()) == (0o600, "new")
