import pytest

from tests.web.scripted import ScriptedService, ScriptedUnit


@pytest.fixture
def serve():
    """Starts a service with the given units (default: one that has an estimate) and [http] keys."""
    services = []

    def start(units=None, **http):
        if units is None:
            units = [ScriptedUnit()]
            units[0].step()
        services.append(ScriptedService(units, **http))
        services[-1].start()
        return services[-1]

    yield start
    for service in services:
        service.close()


@pytest.fixture
def service(serve):
    return serve()


@pytest.fixture
def unit(service):
    return service.units["r1"]
