"""A fixture that was released is never changed, by hand or by the script."""

import runpy
from pathlib import Path

import pytest

import gpfda_torch as gf
from gpfda_torch.storage import migrations
from tests.storage.cases import CASES, FIXTURES
from tests.storage.released import checksums, released


def test_released_fixtures_are_as_they_were():
    now = checksums(FIXTURES)
    changed = [name for name, then in released(FIXTURES).items() if now.get(name) != then]
    assert not changed, f"{changed} stand for users' files. Restore them from git."


@pytest.mark.skipif(".dev" in gf.__version__, reason="a development version is no release")
def test_a_release_has_fixed_all_its_fixtures():
    assert released(FIXTURES).keys() >= checksums(FIXTURES).keys(), (
        "Run scripts/write_fixtures.py --release, or end __version__ in .dev0 until the release."
    )


def test_every_version_of_the_format_has_fixtures():
    versions = {f"v{number + 1}" for number in range(migrations.current_version())}
    assert {name.partition("/")[0] for name in checksums(FIXTURES)} == versions


@pytest.fixture
def script(tmp_path):
    """The script, with two quick cases and a folder of its own."""
    main = runpy.run_path(Path(__file__).parents[2] / "scripts/write_fixtures.py")["main"]
    main.__globals__["CASES"] = {kind: CASES[kind] for kind in ("ProductFPCA", "MarginalFPCA")}
    return lambda *words: main(words, tmp_path)


def test_the_script_writes_again_only_until_the_release(script, tmp_path):
    script()
    first, file = checksums(tmp_path), next(tmp_path.glob("*/ProductFPCA.gpfda"))
    file.write_text("stale")
    script("ProductFPCA", "--release")
    assert released(tmp_path) == checksums(tmp_path) == first

    file.unlink()
    for words in (["ProductFPCA"], ["--all"], []):
        with pytest.raises(SystemExit, match="never written again"):
            script(*words)
    assert not file.exists()


def test_a_second_release_neither_touches_nor_excuses_the_first(script, tmp_path, monkeypatch):
    script("--release")
    first, file = released(tmp_path), next(tmp_path.glob("*/ProductFPCA.gpfda"))
    file.write_text("changed")
    monkeypatch.setattr(migrations, "STEPS", [*migrations.STEPS, lambda contents: None])
    script("--all", "--release")
    assert file.read_text() == "changed"
    assert first.items() < released(tmp_path).items()
