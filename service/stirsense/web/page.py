"""Serves the trend page. Its chart library comes from an installed package, so it needs no internet."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from stirsense.web.answers import Time, UnitName, answer, find_unit
from stirsense.web.backend import Backend

_STATIC = Path(__file__).parent / "static"
_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


class _Assets(StaticFiles):
    def file_response(self, full_path, *args, **kwargs) -> Response:  # type: ignore[no-untyped-def]
        # The Windows registry often calls JavaScript plain text, which browsers refuse to run.
        response = super().file_response(full_path, *args, **kwargs)
        response.headers["content-type"] = _MEDIA_TYPES.get(Path(full_path).suffix, "text/plain")
        return response


def _uplot_folder() -> Path:
    spec = find_spec("uplot")  # found and not imported: only its files are wanted
    assert spec and spec.origin, "the package uplot-python is not installed"
    return Path(spec.origin).parent / "static"


def add_routes(app: FastAPI, backend: Backend) -> None:
    @app.get("/", include_in_schema=False)
    async def page() -> Response:
        return FileResponse(_STATIC / "index.html", headers={"Content-Security-Policy": _POLICY})

    @app.get("/page/latest", include_in_schema=False)
    async def latest(unit: UnitName = None) -> Response:
        """The newest estimate if there is one, with the revision that says how to read it."""
        found = find_unit(backend, unit)
        return answer({"revision": found.revision, "estimate": found.latest and found.latest.as_dict()})

    @app.get("/page/truth", include_in_schema=False)
    async def truth(unit: UnitName = None, after: Time = 0.0) -> Response:
        """The simulator's true states in the demo. It belongs to the page, and may change with it."""
        rows = find_unit(backend, unit).truth
        return answer([(time, dict(values)) for time, values in rows if time > after + 0.0005])

    app.mount("/page/uplot", _Assets(directory=_uplot_folder(), follow_symlink=True))
    app.mount("/page", _Assets(directory=_STATIC, follow_symlink=True))
