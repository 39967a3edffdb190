from pathlib import Path

import pytest

# The beginnings of the ids of the tests that `make test` leaves to `make test-slow`.
SLOW = (
    # They start services, servers or a browser, and wait on the clock.
    "deploy/",
    "hosted/",
    "live/",
    "node_opcua/",
    "plant_sim/test_server.py",
    "web/test_page",
    "web/test_security.py",
    "check/test_command.py",
    "uom/test_tags.py::test_check",
    "validation/test_command.py",
    "validation/test_init.py",
    "historian/test_replay.py",
    "store/test_store.py::test_no_acknowledged_result_is_lost",
    # They need long runs for their statistics.
    "study/test_command.py",
    "study/test_targets.py",
    "core/test_false_certainty.py",
    "core/test_flawed_plants.py",
    "core/test_mixed_troubles.py",
    "core/test_ways_out.py::test_a_plant_that_starts_again",
    "core/test_screening.py",
    "core/test_supervisors.py",
    "core/test_expressions.py::test_fuzzed",
    "core/test_kernels.py::test_covariances_stay_valid",
    "core/test_late.py::test_twenty_minutes",
    "historian/test_fit.py",
    "historian/test_values.py::test_a_long_shuffled",
    "historian/test_values.py::test_a_damaged_file",
    "store/test_trouble.py::test_damage_to_any_page",
    # They compile much that no other test needs.
    "core/test_hard_models.py",
    "store/test_setting_back.py",
    "historian/test_smooth.py",
    "network/test_dead_time.py::test_hindsight",
    "network/test_networks.py::test_check_warns",
    "network/test_twin.py",
    "core/test_kernels.py::test_only_the_first_start",
)
QUICK = (
    "live/test_sampling.py",
    "live/test_gap.py",
    "hosted/test_internals.py",
    "hosted/test_trust.py",
    "deploy/test_limits.py",
)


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
