"""Signing, encryption, trust and logins, against a server that demands them."""

import asyncio
import logging

import pytest

from stirsense.errors import StirsenseError
from stirsense.opcua.certificates import make_identity
from stirsense.opcua.plant.probe import probe_tags
from tests.support.plant import PlantSim
from tests.support.rigs import Linked, config_of, tank
from tests.support.service import wait_until

PASSWORD = "correct-hörse"
UNITS = {"train1": tank("train1")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    for name in ("plant", "client", "stranger"):
        make_identity(f"urn:test:{name}", ["127.0.0.1"], 90).save(
            folder / f"{name}.der", folder / f"{name}.pem"
        )
    (folder / "trusted").mkdir()
    (folder / "trusted/plant.der").write_bytes((folder / "plant.der").read_bytes())
    (folder / "password").write_text(PASSWORD + "\r\n", encoding="utf-16")
    return folder


@pytest.fixture(scope="module")
def plant(folder):
    files = {"--certificate": "plant.der", "--private-key": "plant.pem", "--trusted": "client.der"}
    arguments = [each for flag, name in files.items() for each in (flag, folder / name)]
    environment = {"PLANT_SIM_PASSWORD": PASSWORD}
    with PlantSim("--units", "1", "--period", "0.1s", "--user", "soft", *arguments, env=environment) as plant:
        yield plant


@pytest.fixture
def settings(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("RIGHT", PASSWORD)
    monkeypatch.setenv("WRONG", "wrong-" + PASSWORD)
    usual = {
        "certificate": "client.der",
        "private_key": "client.pem",
        "server_certificate": "plant.der",
        "user": "soft",
        "password_env": "RIGHT",
    }
    return lambda changes: {key: value for key, value in (usual | changes).items() if value is not None}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"security": "sign"},
        {"server_certificate": None, "trusted_certificates": "trusted"},
        {"password_env": None, "password_file": "password"},
    ],
)
def test_samples_flow_over_a_secure_session(plant, settings, changes, caplog):
    caplog.set_level(logging.DEBUG, "stirsense")
    with Linked(plant.endpoint, UNITS, **settings(changes)) as linked:
        assert linked.next_samples(2)[-1].readings["F0"] > 0
        mode = linked.link._session.services.security_policy.Mode.name
    assert mode == ("Sign" if "security" in changes else "SignAndEncrypt")
    assert linked.link.certificates.keys() == {"client", "plant"}
    assert not linked.failures
    assert PASSWORD not in caplog.text


def test_a_server_with_another_certificate_gives_no_sample(plant, settings):
    with Linked(plant.endpoint, UNITS, **settings({"server_certificate": "stranger.der"})) as linked:
        wait_until(lambda: "thumbprint" in linked.link.problem, what=lambda: linked.link.problem)
    assert not linked.samples


NO_CERTIFICATE = {"certificate": None, "private_key": None, "server_certificate": None}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"password_env": "WRONG"}, "check `user` and its password"),
        ({"certificate": "stranger.der", "private_key": "stranger.pem"}, "trust this client's certificate"),
        (NO_CERTIFICATE | {"user": None, "password_env": None}, "`certificate`"),
        (NO_CERTIFICATE, "plant.user: without a `certificate` the password can be overheard"),
        ({"password_env": PASSWORD}, "plant.password_env: no environment variable"),
        ({"password": PASSWORD}, "plant.password: unknown key"),
        ({"password_env": None, "password_file": "absent"}, "plant.password_file: absent"),
        ({"password_env": None}, "plant.user: needs either"),
        ({"server_certificate": None}, "plant.server_certificate: give either"),
        ({"server_certificate": "absent.der"}, "plant.server_certificate: absent.der"),
        ({"private_key": "stranger.pem"}, "stranger.pem"),
        ({"security": "none"}, "plant.certificate: cannot go with"),
    ],
)
def test_a_refusal_names_its_cause_and_never_the_password(plant, settings, changes, message):
    with pytest.raises(StirsenseError) as refusal:
        asyncio.run(probe_tags(config_of(plant.endpoint, UNITS, **settings(changes))))
    assert message in str(refusal.value)
    assert PASSWORD not in str(refusal.value)


def test_a_password_in_the_endpoint_is_refused_unseen():
    with pytest.raises(StirsenseError, match=r"plant\.endpoint: cannot hold") as refusal:
        config_of(f"opc.tcp://soft:{PASSWORD}@127.0.0.1:1", UNITS)
    assert PASSWORD not in str(refusal.value)


def test_the_simulated_plant_can_refuse_plain_channels_and_ask_for_a_plain_password(plant, settings):
    def probe(**changes):
        remarks = []
        asyncio.run(probe_tags(config_of(plant.endpoint, UNITS, **settings(changes)), remarks.append))
        return [each for each in remarks if "password" in each]

    try:
        assert not probe(security="sign")
        plant.send("plain-password")
        assert probe(security="sign")
        plant.send("secure-only")
        assert not probe()
        with pytest.raises(StirsenseError):
            probe(server_certificate=None, trusted_certificates="trusted")
    finally:
        plant.send("clear")
