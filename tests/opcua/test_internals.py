"""asyncua's private parts are used in one package, and are still where that package expects them."""

import ast
import importlib
import inspect
import re
from functools import cache
from pathlib import Path

import asyncua
import pytest

import stirsense

SOURCE = Path(stirsense.__file__).parent
INTERNALS = SOURCE / "opcua/internals"
PUBLIC_MODULES = re.compile(r"asyncua(\.ua(\.\w+)*|\.crypto(\.security_policies|\.uacrypto)?)?")
WAYS_IN = {"iserver", "bserver", "aspace", "protocol"}  # from `Server` and `Client` to their machinery


def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def modules_in(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield node.module or ""
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


def defined_in(nodes):
    stored = (each for each in nodes if isinstance(getattr(each, "ctx", None), ast.Store))
    names = {getattr(each, "attr", None) or getattr(each, "id", "") for each in stored}
    return names | {each.name for each in nodes if isinstance(each, ast.FunctionDef | ast.AsyncFunctionDef)}


@cache
def defined_by_asyncua():
    root = Path(asyncua.__file__).parent
    folders = ("client", "common", "crypto", "server")
    text = "".join(path.read_text("utf-8") for each in folders for path in (root / each).glob("*.py"))
    return set(re.findall(r"(?:def |self\.)(\w+)", text))


def subclasses_in(path):
    """Each class of ours with the first of asyncua's that it derives from."""
    module = importlib.import_module(".".join(path.relative_to(SOURCE.parent).with_suffix("").parts))
    for _, ours in inspect.getmembers(module, inspect.isclass):
        theirs = next((each for each in ours.__mro__ if each.__module__.startswith("asyncua.")), None)
        if theirs and ours.__module__ == module.__name__:
            yield ours, theirs


def private_uses(path):
    nodes = nodes_of(path)
    imported = [each for each in modules_in(nodes) if each.startswith("asyncua")]
    used = {each.attr for each in nodes if isinstance(each, ast.Attribute)}
    foreign = {each for each in used - defined_in(nodes) if is_private(each)} & defined_by_asyncua()
    return {each for each in imported if not PUBLIC_MODULES.fullmatch(each)} | used & WAYS_IN | foreign


def test_no_other_file_uses_a_private_part():
    texts = {path: path.read_text("utf-8") for path in SOURCE.rglob("*.py") if INTERNALS not in path.parents}
    others = [path for path, text in texts.items() if "from asyncua" in text or "import asyncua" in text]
    others += [path for path in texts if SOURCE / "opcua" in path.parents]
    assert {path.name: uses for path in set(others) if (uses := private_uses(path))} == {}
    for ours, theirs in (pair for path in set(others) for pair in subclasses_in(path)):
        own, taken = (
            defined_in(list(ast.walk(ast.parse(inspect.getsource(each))))) for each in (ours, theirs)
        )
        assert not {each for each in own & taken if is_private(each) and each != "_"}, ours


def test_that_check_sees_each_kind_of_use():
    uses = private_uses(INTERNALS / "server.py") | private_uses(INTERNALS / "client.py")
    assert uses >= {"asyncua.server.uaprocessor", "iserver", "protocol", "_external_sessions"}


@pytest.mark.parametrize("path", sorted(INTERNALS.glob("[a-z]*.py")), ids=lambda path: path.stem)
def test_the_private_names_that_we_read_are_still_there(path):
    nodes = nodes_of(path)
    used = {each.attr for each in nodes if isinstance(each, ast.Attribute) and is_private(each.attr)}
    assert used - defined_in(nodes) - defined_by_asyncua() == set()


# An override that is no longer called, or a setting that is no longer read, would fail without a word.
OVERRIDDEN = {
    "ExpiringConnection": "select_policy open revolve_tokens message_to_binary",
    "ReadOnlyServer": "stop",
    "_Inner": "create_session register_external_session register_server",
    "_Readers": "get_user",
    "_ReadOnlyAttributes": "read write",
    "_Session": "create_session browse history_read close_session",
    "_Channel": "_process_message _should_close_session_on_transport_loss",
    "_Protocol": "connection_made connection_lost",
    "_Listener": "_make_protocol",
}
SET = """_allow_prev_token _connection allow_remote_admin attribute_service auth_token bserver certificate
    max_connections prev_key_expiration private_key processor session_last_activity value_callback"""


def test_what_we_override_and_set_is_still_there():
    found = {}
    for path in INTERNALS.glob("[a-z]*.py"):
        for ours, theirs in subclasses_in(path):
            names = [
                name
                for name in vars(ours)
                if not name.startswith("__") and callable(getattr(theirs, name, 0))
            ]
            found[ours.__name__] = " ".join(names)
            for name in names:
                pair = getattr(ours, name), getattr(theirs, name)
                assert inspect.iscoroutinefunction(pair[0]) == inspect.iscoroutinefunction(pair[1]), name
                mine, original = (inspect.signature(each).parameters for each in pair)
                if not any(each.kind is each.VAR_POSITIONAL for each in mine.values()):
                    assert list(mine) == list(original), name
    assert found == OVERRIDDEN
    assert set(SET.split()) - defined_by_asyncua() == set()
