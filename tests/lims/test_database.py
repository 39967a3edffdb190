"""Results from a query. SQLite is quick, and the same tests run against a PostgreSQL server."""

import asyncio
import logging
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
import sqlalchemy as sql

from stirsense.config import parse_config
from stirsense.errors import ConfigError
from stirsense.runtime import lims
from tests.store.tank import TANK, make_estimator
from tests.support.lims import DATABASE, QUERY, START, at, site, written
from tests.support.plant import free_port
from tests.support.service import wait_until

PASSWORD = "s3cret/w@rd"
IN_URL = "s3cret%2Fw%40rd"


@pytest.fixture(scope="module")
def postgresql():
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    if programs is None:
        pytest.skip("needs PostgreSQL; see .ci/install.d/lims.sh")
    user, port = "postgres" if os.geteuid() == 0 else None, free_port()  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)
        how = {"user": user, "cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        making = ["-D", "data", "-U", "lab", "--pwfile=password", "--auth=scram-sha-256", "--no-sync"]
        subprocess.run([programs / "initdb", *making], check=True, **how)
        serving = ["-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", "", "-F"]
        with subprocess.Popen([programs / "postgres", *serving], **how) as server:
            try:
                probe = [programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]
                wait_until(lambda: subprocess.run(probe).returncode == 0, 60)
                yield f"postgresql://lab:{IN_URL}@127.0.0.1:{port}/postgres"
            finally:
                server.send_signal(signal.SIGINT)


class Table:
    def __init__(self, url):
        self.url, self.engine = url, sql.create_engine(url, poolclass=sql.NullPool)
        self.make()

    def make(self, time="timestamp", value="varchar(20)"):
        self.do("drop table if exists results")
        self.do(f"create table results (sampled {time}, test varchar(20), result {value}, vessel text)")

    def do(self, statement, **values):
        with self.engine.begin() as connection:
            connection.execute(sql.text(statement), values)

    def add(self, time, name, value, vessel=None):
        time = written(time) if isinstance(time, int) else time
        self.do("insert into results values (:t, :n, :x, :v)", t=time, n=name, x=value, v=vessel)


@pytest.fixture
def sqlite(tmp_path):
    return f"sqlite:///{tmp_path / 'lims.db'}"


@pytest.fixture(params=["sqlite", "postgresql"])
def table(request, monkeypatch):
    monkeypatch.setenv("LIMS_URL", url := request.getfixturevalue(request.param))
    return Table(url)


def test_a_result_counts_once_across_restarts_and_as_a_typed_one_would(tmp_path, table):
    table.add(30, "lab", "0.9")
    table.add(30, "Titration ", "< 2.0")
    table.add(90, "lab", "0.91")
    table.add(40, "lab", None)

    async def main():
        async with site(tmp_path, DATABASE) as first:
            assert await first.look() == {}  # it has no sample yet
            await first.run_until(60)
            assert await first.look() == await first.look() == {(30, "lab"): 0.9, (30, "titration"): "<2"}
            typed = make_estimator()
            for time in range(0, 61, 10):
                typed.step(START + time, {"T": 300 + (START + time) % 3 / 10})
            typed.add_late(START + 30, {"lab": 0.9, "titration": "<2"})
            assert first.unit.latest.states == typed.latest.states
        async with site(tmp_path, DATABASE) as second:
            await second.run_until(100)
            assert len(await second.look()) == 3 and second.lims.problem is None
            assert [each.by for each in second.events()] == ["lims.db"] * 2

    asyncio.run(main())


def test_a_correction_replaces_the_value_but_nothing_brings_back_what_a_person_withdrew(tmp_path, table):
    table.add(30, "lab", "0.9")

    async def main():
        for until, value in ((40, 0.9), (50, 0.8), (60, 0.9)):
            table.do("update results set result = :x", x=str(value))
            async with site(tmp_path, DATABASE) as ours:
                await ours.run_until(until)
                assert await ours.look() == {(30, "lab"): value}
                assert abs(ours.unit.latest.states["C"].value - value) < 0.01
                assert [each.value for each in ours.kept.scores.entries("lab", 0, 1e12, 9)] == [value]
        async with site(tmp_path, DATABASE) as ours:
            await ours.run_until(70)
            assert abs(ours.unit.latest.states["C"].value - 0.9) < 0.01
            assert sum("is withdrawn: it is corrected to 0.8" in each.text for each in ours.events()) == 1
            await ours.unit.withdraw_lab(START + 30, None, "shift B", None)
            assert await ours.look() == {}

    asyncio.run(main())


def test_an_old_result_is_recorded_and_scored_and_bad_rows_are_named(tmp_path, table, caplog):
    for row in [(20, "lab", "0.9"), (900, "lab", "0.9"), (910, "lab", "n/a"), (920, "pH", "7")]:
        table.add(*row)
    for row in [(None, "lab", "0.5"), (930, "lab", "1e30"), (940, "lab", "1"), (940, "lab", "2")]:
        table.add(*row)
    table.add(90_000, "lab", "0.9")
    table.add(-40 * 86400, "lab", "0.9")  # before :since

    async def main():
        async with site(tmp_path, DATABASE.replace(":since", ":since or sampled is null")) as ours:
            await ours.run_until(1000)
            assert (
                await ours.look() == await ours.look() == {(20, "lab"): (0.9, "recorded"), (900, "lab"): 0.9}
            )
            assert all(each.expected for each in ours.kept.scores.entries("lab", 0, 1e12, 9))
            assert ours.lims.problem.endswith("and 2 more")
            table.do("delete from results")
            assert len(await ours.look()) == 2 and ours.lims.problem is None

    asyncio.run(main())
    for words in ("'n/a'", "'pH'", "time 'None'", "out of range", "another value", "in the future"):
        assert caplog.text.count(words) == 1, words


@pytest.mark.parametrize("form", ["local", "offset", "seconds"])
def test_each_type_of_time_gives_the_same_instant(tmp_path, table, form):
    local = at(30).astimezone(ZoneInfo("Asia/Kolkata"))
    kind, time = {
        "local": ("timestamp", f"{local:%Y-%m-%d %H:%M:%S}"),
        "offset": ("timestamptz", at(30).astimezone(ZoneInfo("America/Lima")).isoformat()),
        "seconds": ("double precision", START + 30),
    }[form]
    table.make(kind, "numeric(6, 3)")
    table.add(time, "lab", 0.9)
    tables = DATABASE + 'timezone = "Asia/Kolkata"\n'
    if form == "seconds" and table.engine.name != "sqlite":
        tables = tables.replace("where sampled", "where to_timestamp(sampled)")

    async def main():
        async with site(tmp_path, tables) as ours:
            await ours.run_until(40)
            assert await ours.look() == {(30, "lab"): 0.9}

    asyncio.run(main())


def test_a_result_goes_to_no_unit_by_guess(table):
    for vessel in ("other", None, "mol/L"):
        table.add(30, "lab", "0.9", vessel)
    text = (
        TANK + TANK.replace("units.tank", "units.other") + DATABASE.replace(" from", ", vessel as unit from")
    )
    found = lims.open_sources(parse_config(text))["db"].fetch(START)
    assert list(found.results) == [("other", START + 30, "lab")]
    assert "could be tank.lab or other.lab" in found.bad_rows[0] and "no unit 'mol/L'" in found.bad_rows[1]


def test_since_is_bound_and_a_failing_query_is_reported_until_it_works(tmp_path, table):
    async def main():
        async with site(tmp_path, DATABASE) as ours:
            sent = []
            engine = ours.lims._feeds[0]._source._engine
            sql.event.listen(engine, "before_cursor_execute", lambda *given: sent.append(given[2:4]))
            table.do("drop table results")
            await ours.look()
            assert "lims.db: the query failed" in ours.lims.problem and "results" in ours.lims.problem
            assert sent[0][1] and not any(map(str.isdigit, sent[0][0]))
            table.make()
            await ours.look()
            assert ours.lims.problem is None

    asyncio.run(main())


def test_postgresql_may_cast_since(tmp_path, postgresql, monkeypatch):
    monkeypatch.setenv("LIMS_URL", postgresql)
    Table(postgresql).add(30, "lab", "0.9")

    async def main():
        async with site(tmp_path, DATABASE.replace(":since", ":since::date")) as ours:
            await ours.run_until(60)
            assert await ours.look() == {(30, "lab"): 0.9}

    asyncio.run(main())


def test_postgresql_that_is_slow_delays_no_sample_and_is_reported(tmp_path, postgresql, monkeypatch):
    monkeypatch.setenv("LIMS_URL", postgresql)
    monkeypatch.setattr(lims, "SLOW_SECONDS", 0.2)
    table = Table(postgresql)
    table.add(30, "lab", "0.9")

    async def main():
        async with site(tmp_path, DATABASE) as ours:
            with table.engine.begin() as holder:
                holder.execute(sql.text("lock table results"))
                looking = asyncio.create_task(ours.look())
                await asyncio.to_thread(wait_until, lambda: ours.lims.problem)
                await ours.run_until(100)
                assert "slow" in ours.lims.problem and ours.unit.latest.time == START + 100
            assert await looking == {(30, "lab"): 0.9} and ours.lims.problem is None

    asyncio.run(main())


def test_postgresql_that_refuses_gives_no_password_away(tmp_path, postgresql, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    with closing(socket.socket()) as closed:
        closed.bind(("127.0.0.1", 0))
        down = f"postgresql://lab:{IN_URL}@127.0.0.1:{closed.getsockname()[1]}/postgres"
        cases = [
            (down, QUERY, "refused"),
            (postgresql.replace("s3cret", "s3cret2"), QUERY, "authentication failed"),
            (postgresql, f"select cast('{PASSWORD}' as int)", "***"),
        ]

        async def main():
            for url, query, words in cases:
                monkeypatch.setenv("LIMS_URL", url)
                async with site(tmp_path, DATABASE.replace(QUERY, query)) as ours:
                    await ours.look()
                    assert words in ours.lims.problem and "s3cret" not in ours.lims.problem

        asyncio.run(main())
    assert "authentication failed" in caplog.text and "s3cret" not in caplog.text


@pytest.mark.parametrize(
    ("url", "tables", "words"),
    [
        ("", DATABASE, "lims.db.url_env: the variable LIMS_URL is not set"),
        ("lab:s3cret", DATABASE, "must hold a URL"),
        ("postgresql://lab:a@s3cret@127.0.0.1/db", DATABASE, "%40"),
        ("postgresql://lab:s3cret/db", DATABASE, "must hold a URL"),
        ("nosuch://lab:s3cret@127.0.0.1/db", DATABASE, "no database that SQLAlchemy knows"),
        ("mysql+mariadbconnector://lab:s3cret@127.0.0.1/db", DATABASE, "needs the driver mariadb"),
        ("", DATABASE.replace("LIMS_URL", "postgresql://lab:s3cret@127.0.0.1/db"), "not the URL itself"),
        ("sqlite://", DATABASE.replace(":since", ":start"), "the only parameter is :since"),
        ("sqlite://", DATABASE + 'timezone = "Berlin"', "lims.db.timezone: .*Europe/Berlin"),
        ("sqlite://", DATABASE + 'folder = "drop"', "cannot go with `folder`"),
        ("sqlite://", DATABASE + 'unit = "tonk"', "did you mean 'tank'"),
        ("sqlite://", '[lims.db]\nurl_env = "LIMS_URL"', "lims.db.query: is missing"),
    ],
)
def test_a_bad_table_is_refused_without_its_password(url, tables, words, monkeypatch):
    monkeypatch.setenv("LIMS_URL", url)
    with pytest.raises(ConfigError, match=words) as refusal:
        lims.open_sources(parse_config(TANK + tables))
    assert "s3cret" not in str(refusal.value)
