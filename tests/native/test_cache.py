"""Compiled code is loaded only if no other user could have written it, and the same tools made it."""

import os

import pytest

from stirsense.native import cache, compiler


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("STIRSENSE_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    before = os.umask(0)  # what the cache makes must be private under any mask
    cache.write("a/b", b"code")
    os.umask(before)
    assert cache.read("a/b") == b"code"
    return tmp_path / "cache"


@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o775])
def test_a_shared_folder_gives_way_to_a_private_one(folder, caplog, mode):
    folder.chmod(mode)
    assert cache.read("a/b") is None
    cache.write("a/b", b"again")
    assert cache.read("a/b") == b"again"
    assert (folder / "a/b").read_bytes().endswith(b"code")
    (warning,) = caplog.messages
    assert f"another user can write to {folder}," in warning
    assert "stirsense-cache-" in warning


def test_an_entry_that_others_can_write_is_made_anew(folder):
    (folder / "a/b").chmod(0o666)
    assert cache.read("a/b") is None
    cache.write("a/b", b"again")
    assert cache.read("a/b") == b"again"


@pytest.mark.parametrize(("owner", "shared"), [(0, False), (os.getuid(), False), (os.getuid() + 1, True)])
def test_only_root_and_the_user_may_own_it(owner, shared):
    assert cache._others_can_write(os.stat_result((0o755, 0, 0, 1, owner, 0, 0, 0, 0, 0))) is shared


@pytest.mark.parametrize("tool", ["numba", "llvmlite", "sympy", "numpy"])
def test_another_version_of_a_tool_changes_the_key(monkeypatch, tool):
    fingerprint, installed = compiler._fingerprint.__wrapped__, compiler.version
    before = fingerprint((), "model")
    monkeypatch.setattr(compiler, "version", lambda name: "0" if name == tool else installed(name))
    assert fingerprint((), "model") != before
