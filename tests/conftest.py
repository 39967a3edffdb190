from pathlib import Path

import pytest

# The beginnings of the ids of the tests that `make test` leaves to `make test-slow`.
SLOW = (
    # They start services, servers or a browser, and wait on the clock.
    "deploy/",
    "opcua/",
    "runtime/",
    "docs/test_commands.py",
    "native/test_cache.py",
    "native/test_compiling_ahead.py",
    "plant_sim/test_server.py",
    "web/test_page",
    "web/test_security.py",
    "model/uom/test_tags.py::test_check",
    "offline/observability/test_command.py",
    "offline/validation/test_command.py",
    "offline/test_init.py",
    "offline/test_replay.py",
    "store/test_store.py::test_no_acknowledged_result_is_lost",
    # They need long runs for their statistics.
    "offline/study/test_command.py",
    "offline/study/test_targets.py",
    "offline/test_fit.py",
    "supervision/test_false_certainty.py",
    "supervision/test_flawed_plants.py",
    "supervision/test_mixed_troubles.py",
    "supervision/test_ways_out.py::test_a_plant_that_starts_again",
    "supervision/test_screening.py",
    "supervision/test_supervisors.py",
    "model/test_expressions.py::test_fuzzed",
    "numerics/test_kernels.py::test_covariances_stay_valid",
    "estimation/test_late.py::test_twenty_minutes",
    "historian/test_values.py::test_a_long_shuffled",
    "historian/test_values.py::test_a_damaged_file",
    "store/test_trouble.py::test_damage_to_any_page",
    # They compile much that no other test needs.
    "observers/test_hard_models.py",
    "store/test_setting_back.py",
    "smoothing/",
    "estimation/test_dead_time.py::test_hindsight",
    "model/network/test_networks.py::test_check_warns",
    "model/network/test_twin.py",
    "numerics/test_kernels.py::test_only_the_first_start",
)
QUICK = (
    "opcua/plant/test_sampling.py",
    "opcua/plant/test_gap.py",
    "opcua/plant/test_role.py",
    "opcua/test_internals.py",
    "opcua/test_trust.py",
    "runtime/test_changes.py",
)


@pytest.fixture
def plant(shared_plant):
    """A module's `shared_plant`, whose faults are cleared after each test."""
    yield shared_plant
    shared_plant.send("clear")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        name = f"{item.path.relative_to(Path(__file__).parent).as_posix()}::{item.name}"
        if (name.startswith(SLOW) and not name.startswith(QUICK)) or "postgresql" in item.name:
            item.add_marker(pytest.mark.slow)


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="for CI, which has every outside tool")


def _refuse_skip(config, report):
    if report.skipped and config.getoption("--fail-on-skip"):
        report.outcome, report.longrepr = (
            "failed",
            f"skipped, which --fail-on-skip forbids: {report.longrepr}",
        )
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _refuse_skip(item.config, (yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _refuse_skip(collector.config, (yield))
