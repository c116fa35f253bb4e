"""Settings for `pytest --nbval notebooks`."""

import os

from nbval.plugin import IPyNbCell

from vscopf.course.execute import NO_PROGRESS_BARS, without_compile_notice


def pytest_configure(config):
    os.environ.update(NO_PROGRESS_BARS)
    config.option.nbval_current_env = True  # this interpreter, whatever `python3` kernel the user has installed


def pytest_runtest_setup(item):
    # A sanitise pattern could blank the compile notice, but nbval would still object to the empty stream.
    if isinstance(item, IPyNbCell):
        compare = item.compare_outputs
        item.compare_outputs = lambda fresh, saved: compare(without_compile_notice(fresh), saved)
