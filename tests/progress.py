"""Says what a run is doing while the slow tests give few dots."""

import time

_HEADER = """
The tests with real Kafka brokers and workers run first. They take about 15 minutes, and the first
run downloads Kafka. To leave them out: make test ARGS='-m "not kafka"'
"""


class Progress:
    """A pytest plugin that names each file of Kafka tests as it begins."""

    def __init__(self, config):
        self._config, self._began, self._named = config, time.monotonic(), set()

    def pytest_report_header(self):
        return None if self._config.option.markexpr or self._config.option.file_or_dir else _HEADER

    def pytest_runtest_logreport(self, report):
        terminal = self._config.pluginmanager.get_plugin("terminalreporter")
        is_new = "kafka" in report.keywords and report.fspath not in self._named
        if is_new and terminal and not terminal.verbosity:
            self._named.add(report.fspath)
            minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
            terminal.write(f"\n{minutes:2}:{seconds:02} running {report.fspath} ", flush=True)
