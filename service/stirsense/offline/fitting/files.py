"""From a configuration and recordings to a new configuration."""

import re
from collections.abc import Sequence
from pathlib import Path

from stirsense.config import parse_config
from stirsense.config.loading import load_with_text
from stirsense.encoding import STRAY_BYTES, detect_encoding
from stirsense.errors import StirsenseError
from stirsense.estimation.estimator import Estimator
from stirsense.historian.options import ReadOptions
from stirsense.historian.output import check_outputs, replacing
from stirsense.offline.console import open_and_report, progress, say
from stirsense.offline.fitting.fit import fit_unit
from stirsense.offline.fitting.report import describe
from stirsense.offline.fitting.rewriting import rewrite
from stirsense.offline.fitting.samples import gather


def fit_files(
    config_path: Path,
    unit: str | None,
    paths: Sequence[Path],
    options: ReadOptions,
    output: Path,
    most_samples: int,
) -> None:
    config, text = load_with_text(config_path)
    check_outputs([output], [config_path, *paths], config)
    name = config.unit_name(unit)
    if not config.units[name].model.has_equations:
        raise StirsenseError(
            f"{config_path}: units.{name} has no equations, so there is nothing to fit; it learns as results "
            "come, and `stirsense replay --to-store` teaches it your history"
        )
    Estimator.from_config(config, name, ["ekf"])  # checks the model before any data are read
    with replacing(output) as file:
        with open_and_report(paths, config.units[name], options) as recording:
            samples, cut_short = gather(recording, config.units[name], most_samples)
        if cut_short:
            say([f"Warning: only the first {most_samples:,} samples are used; --max-samples takes more"])
        say(recording.describe_merge())
        with progress("Fitting; passes through the data", None) as advance:
            fit = fit_unit(name, config.units[name], samples, advance, recording.shown)
        print("\n".join(describe(fit, samples, recording.shown)), flush=True)
        file.write(_saved_like(config_path, rewrite(text, name, fit.changes)))
    say([f"Wrote {output}"])
    before, after = (parse_config(text, folder=each.resolve().parent) for each in (config_path, output))
    if before.model_dump() != after.model_dump():
        say([f"Warning: the relative paths in it now start at {output.resolve().parent}"])


def _saved_like(original: Path, text: str) -> bytes:
    """UTF-8, unless comments are in some code page: only their own bytes are sure to keep them legible."""
    data = original.read_bytes() if original.is_file() else b""
    if detect_encoding(data) == "cp1252" and re.search(rb"[\x80-\xff]{3}", data):
        return text.encode("cp1252", STRAY_BYTES)
    return text.encode()
