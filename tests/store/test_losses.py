"""Damage costs only what it has touched, and no loss goes unannounced."""

import sqlite3
import struct
from contextlib import closing
from math import inf
from random import Random

import pytest

from stirsense.config.store import StoreConfig
from stirsense.store.pages import Pages
from stirsense.store.store import Store
from tests.store.released import Release
from tests.store.tank import Tank

COUNT, PAGE = 300, 4096


def value_of(number):
    return 0.5 + number / 7001


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """The bytes of a store whose lab results fill several pages. The first is withdrawn."""
    config = StoreConfig(path=tmp_path_factory.mktemp("sound") / "s.db")
    with Store(config) as store:
        tank = Tank(store)
        tank.run(50)
        tank.kept.set_in_service("titration", False, None, None)
        store._database._connection.execute("PRAGMA synchronous = OFF")
        for number in range(COUNT):
            tank.kept.add_lab(number - 1000.5, {"lab": value_of(number)}, record_only=True)
        tank.kept.withdraw_lab(-1000.5)
    return config.path.read_bytes()


@pytest.fixture
def config(tmp_path, sound):
    (tmp_path / "s.db").write_bytes(sound)
    return StoreConfig(path=tmp_path / "s.db")


def query(path, statement):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(statement).fetchall()


def listed(tank):
    return [each.values["lab"] for each in tank.kept.lab_results()]


def told(store, tank):
    tank.run(1)
    store.flush()
    return [each.text for each in tank.kept.events(-inf, inf, ["store"], 9)]


@pytest.mark.parametrize("place", ["first and last leaf", "root", "header", "first ten"])
def test_every_row_on_a_sound_page_is_rescued(config, sound, place):
    ((root,),) = query(config.path, "SELECT rootpage FROM sqlite_master WHERE name = 'lab'")
    interior = sound[(root - 1) * PAGE : root * PAGE]
    first, last = (int.from_bytes(interior[at : at + 4]) for at in (int.from_bytes(interior[12:14]), 8))
    pages = {"root": [root], "header": [1], "first ten": range(1, 11)}.get(place, [first, last])
    data = bytearray(sound)
    for page in pages:
        data[(page - 1) * PAGE : page * PAGE] = bytes(PAGE)
    config.path.write_bytes(data)
    head, tail = (int.from_bytes(sound[(n - 1) * PAGE + 3 :][:2]) * (n in pages) for n in (first, last))
    with Store(config) as store:
        tank = Tank(store)
        assert listed(tank) == [value_of(number) for number in range(max(head, 1), COUNT - tail)]
        assert store.problem is None and "was damaged" in store.loss
        if place != "first ten":
            assert len(tank.kept.history(-inf, inf, 99)) == 50
            assert tank.run(1).health["titration"] == "out_of_service"
        assert "was damaged" in told(store, tank)[0]
        store.dismiss_loss()
        assert store.loss is None
    with Store(config) as store:
        assert store.loss is None and told(store, Tank(store))


@pytest.mark.parametrize("commit", ["b024819", "83793b3"])
def test_an_earlier_store_is_rescued_though_its_format_is_lost_with_its_header(tmp_path, commit):
    config = Release(commit).store_in(tmp_path)
    statement = "SELECT unit, time, sensor, value, withdrawn FROM lab ORDER BY id"
    before = query(config.path, statement)
    config.path.write_bytes(bytes(16) + config.path.read_bytes()[16:])
    for is_loss in (True, False):
        with Store(config) as store:
            assert store.problem is None and bool(store.loss) == is_loss
        assert query(config.path, statement) == before != []


@pytest.mark.parametrize("while_running", [False, True])
def test_a_flipped_bit_in_a_result_or_a_score_is_noticed(config, sound, while_running):
    number = struct.pack(">d", value_of(7))
    assert sound.count(number) >= 2
    flipped = bytearray(sound.replace(number, number[:1] + bytes([number[1] ^ 16]) + number[2:]))
    if not while_running:
        config.path.write_bytes(flipped)
    with Store(config) as store:
        if while_running:
            flipped[24:28] = flipped[92:96] = b"\x01\x02\x03\x04"  # the count of changes: no cache is used
            with store._database._mutex, config.path.open("r+b") as file:
                file.write(flipped)
        tank = Tank(store)
        expected = [value_of(each) for each in range(1, COUNT) if each != 7]
        assert listed(tank) == expected and "fails its checksum" in store.loss
        assert [each.value for each in tank.kept.scores.entries("lab", -inf, inf, COUNT)] == expected
        assert tank.kept.add_lab(7 - 1000.5, {"lab": value_of(7)}, record_only=True)


def test_no_flipped_bit_among_the_results_gives_a_wrong_list_in_silence(config, sound):
    chance, right = Random(0), [(each - 1000.5, {"lab": value_of(each)}) for each in range(1, COUNT)]
    for number in chance.sample(range(1, COUNT), 8):
        data = bytearray(sound)
        row = data.index(struct.pack(">d", number - 1000.5) + b"lab" + struct.pack(">d", value_of(number)))
        data[row + chance.randrange(-16, 30)] ^= 1 << chance.randrange(8)
        config.path.write_bytes(data)
        with Store(config) as store:
            found = [each[:2] for each in Tank(store).kept.lab_results()]
            assert all(each in right for each in found) and len(found) >= len(right) - 1
            assert found == right or store.loss


@pytest.mark.parametrize("how", ["emptied", "deleted", "checkpoint"])
def test_a_loss_is_announced(config, how):
    Store(config).close()
    if how == "emptied":
        config.path.write_bytes(b"")
    elif how == "deleted":
        config.path.unlink()
    else:
        with closing(sqlite3.connect(config.path)) as db:
            db.executescript("UPDATE checkpoint SET data = x'00'")
    words = "starts afresh" if how == "checkpoint" else "empty or missing"
    with Store(config) as store:
        (text,) = told(store, Tank(store))
        assert words in text and words in store.loss


@pytest.mark.parametrize("table", ["lab", "score", "event"])
def test_no_query_makes_a_sound_row_fail_its_checksum(config, table):
    with Store(config) as store, store._database.transaction() as db:
        rows = db.execute(f"SELECT * FROM {table} ORDER BY rowid DESC")
        for (name, *_), value in zip(rows.description, rows.fetchall()[0], strict=True):
            plain, checked = (
                db.execute(f"SELECT count(*) FROM {each} WHERE {name} = ?", (value,)).fetchall()
                for each in (table, f"checked_{table}")
            )
            assert checked == plain


def test_a_first_start_is_no_loss(tmp_path):
    for _ in range(2):
        with Store(StoreConfig(path=tmp_path / "s.db")) as store:
            assert (told(store, Tank(store)), store.loss) == ([], None)


@pytest.mark.parametrize("size", [512, 4096])
def test_pages_give_the_rows_that_sqlite_gives(tmp_path, size):
    chance = Random(size)
    makers = [
        lambda: None,
        lambda: chance.randrange(-(2 ** (bits := chance.randrange(63))), 2**bits),
        lambda: chance.gauss(0, 1),
        lambda: "é°x" * chance.randrange(50),
        lambda: chance.randbytes(chance.randrange(3 * size)),
    ]
    with closing(sqlite3.connect(tmp_path / "any.db")) as db:
        db.executescript(
            f"PRAGMA page_size = {size}; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA secure_delete = OFF;"
            "CREATE TABLE t (a, b, c)"
        )
        db.executemany(
            "INSERT INTO t VALUES (?, ?, ?)", [[chance.choice(makers)() for _ in "abc"] for _ in range(600)]
        )
        db.commit()
        db.executescript("DELETE FROM t WHERE rowid BETWEEN 100 AND 400")
        rows = [(rowid, row) for rowid, *row in db.execute("SELECT rowid, * FROM t")]
    with (tmp_path / "any.db").open("rb") as file:
        assert sorted(Pages(file).rows()) == rows
