"""Checks against data that are not ours to ship. Only `.ci/extra.d/historian.sh` runs them."""

import os
import subprocess
import sys
import tomllib
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from stirsense.examples import example_text
from tests.support.reactors import read_csv, write_csv
from tests.support.recordings import TANK, read_files, tank

DATA = Path(os.environ["STIRSENSE_PUBLIC_DATA"]).resolve()
STEAM = "DietDAServer.Tags.KLD.PLC.ProgramBlock.HMI.Component.SX1_HMI.Misc.Value.PV_SteamMaFl"
SOLAR = "EL_Solar_BusBarn_KWH_Dtot"

# By file: a column, and one of its readings with the time in UTC, as read off the file's text.
EXPORTS = {
    "grafana_new_wide.csv": ("RAM Used", "2024-03-05 15:38:30", 1.26),
    "grafana_old_long.csv": ("Probe-1", "2020-05-04 13:29:38", 49.3125),
    "influxdb_annotated.csv": ("co", "2022-11-10 11:08:22", 0.5230822656809838),
    "kepware_datalogger.csv": (STEAM, "2020-10-12 13:02:00", 459.4846497),
    "mfcs_bioreactor.csv": ("TEMP", "2020-12-01 02:31:00", 31.995),
    "pi_datalink.csv": (SOLAR, "2011-05-15 00:00:00", 118.0105122),
    "pi_datalink.odd_rows.csv": (SOLAR, "2018-09-26 00:00:00", 163.6213722),
    "wincc_tag_log.csv": ("IO_SENSOR1_DATA_RCEa", "2025-11-11 16:41:57", 0),
    "wincc_tag_log.odd_rows.csv": ("IO_SENSOR1_DATA_RCEa", "2025-11-12 15:21:57", 0),
    "wwtp_tab_bad.txt": ("NO3_line3", "2013-01-01 00:10:00", 0.646972656),
}


def stirsense(folder, *arguments):
    subprocess.run(
        [sys.executable, "-m", "stirsense", *map(str, arguments)], cwd=folder, check=True, capture_output=True
    )


@pytest.mark.parametrize("path", sorted((DATA / "exports").iterdir()), ids=lambda path: path.name)
def test_export(path, tmp_path):
    column, when, value = EXPORTS[path.name]
    parts = {"inputs": "q = { value = 1 }", "sensors": f'T = {{ sd = 1, column = "{column}" }}'}
    read = read_files([path], tank(**parts))
    assert read.readings["T"][read.times == datetime.fromisoformat(when + "Z").timestamp()].tolist() == [
        value
    ]
    (tmp_path / "tank.toml").write_text(TANK.format(**parts))
    stirsense(tmp_path, "replay", "tank.toml", path, "-o", "out.csv")
    out = read_csv(tmp_path / "out.csv")
    assert len(out) == len(read.times) and np.isfinite(out["T"]).all()


def test_the_digesters_days_are_read_as_published():
    read = read_files(
        [DATA / "measured/digester.csv"], tank("q = { value = 1 }", 'T = { sd = 1, column = "Biogas" }')
    )
    assert len(read.times) == 1103 and read.readings["T"][1] == 62.8
    assert read.times[1] == datetime.fromisoformat("2020-01-02T00:00Z").timestamp()


def test_a_lab_workbook_with_a_sheet_for_each_batch():
    files = [DATA / "measured/ecoli.csv", DATA / "measured/ecoli_labs.xlsx"]
    sensors = (
        'T = { sd = 1, column = "CER" }\nX = { measures = "T", sd = 1, sampled = true, column = "Biomass" }'
    )
    unit = tank('q = { column = "charge" }', sensors, run='id = { column = "Batch" }')
    read = read_files(files, unit, sheets=tuple(f"R{k}_compounds" for k in range(2, 9)))
    # The export has the same results in a column of its own.
    table = read_csv(files[0])
    taken, copied = np.isfinite(read.readings["X"]), np.isfinite(table["Xlab"])
    assert read.readings["run"][taken].tolist() == table["Batch"][copied].tolist()
    np.testing.assert_allclose(read.readings["X"][taken], table["Xlab"][copied], rtol=1e-3)


def daisy(folder, k0, sd):
    """Writes it with noise and without Ca, beside a configuration with a wrong start."""
    minutes, qc, ca, temperature = np.loadtxt(DATA / "daisy_cstr/cstr.dat").T
    noisy = temperature + np.random.default_rng(0).normal(0, 0.2, len(ca))
    write_csv(folder / "daisy.csv", {"time": minutes, "qc": qc, "T": noisy})
    text = (
        example_text("exothermic").replace("7.2e10", str(k0)).replace("T = { sd = 0.2", f"T = {{ sd = {sd}")
    )
    (folder / "cstr.toml").write_text(
        text.replace("initial = 0.1,", "initial = 0.16,").replace("= 438", "= 432")
    )
    return ca


def error_after_20_minutes(folder, config, ca):
    stirsense(folder, "replay", config, "daisy.csv", "--time-unit", "min", "-o", "out.csv")
    error = np.sqrt(np.mean((read_csv(folder / "out.csv")["Ca"] - ca)[200:] ** 2))
    print(f"DaISy with {config}: Ca is {error:.2g} mol/L off, RMS")
    return error


@pytest.mark.parametrize("factor", [0.75, 1.25])
def test_daisy_with_a_wrong_rate_constant(tmp_path, factor):
    assert error_after_20_minutes(tmp_path, "cstr.toml", daisy(tmp_path, factor * 7.2e10, 0.2)) < 5e-4


def test_fit_to_daisy(tmp_path):
    ca = daisy(tmp_path, 5.4e10, 0.02)
    stirsense(tmp_path, "fit", "cstr.toml", "daisy.csv", "--time-unit", "min", "-o", "fitted.toml")
    unit = tomllib.loads((tmp_path / "fitted.toml").read_text())["units"]["cstr"]
    k0, sd = unit["model"]["parameters"]["k0"]["value"], unit["sensors"]["T"]["sd"]
    print(f"DaISy: fitted k0 = {k0:g}, sd = {sd}")
    assert k0 == pytest.approx(7.2e10, rel=0.01) and sd == pytest.approx(0.2, rel=0.06)
    assert error_after_20_minutes(tmp_path, "fitted.toml", ca) < 5e-4


def test_van_de_vusse_example_follows_the_stored_run(tmp_path):
    text = example_text("van_de_vusse")
    for key, column in {"F": "F_per_h", "Qdot": "Qdot_kJ_per_h", "TR": "TR_degC", "TK": "TK_degC"}.items():
        text = text.replace(f"\n{key} = {{", f'\n{key} = {{ column = "{column}",')
    (tmp_path / "vdv.toml").write_text(text, encoding="utf-8")
    stirsense(tmp_path, "replay", "vdv.toml", DATA / "van_de_vusse.csv", "-o", "out.csv")
    out, run = read_csv(tmp_path / "out.csv"), read_csv(DATA / "van_de_vusse.csv")
    np.testing.assert_allclose(out["Cb"][10:], run["Cb_mol_L"][10:], atol=0.01)
