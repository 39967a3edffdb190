import pytest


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
