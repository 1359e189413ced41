"""The `offline-ggq` command. Each subcommand imports its libraries only when it runs.

In go files and options. Out come files, text or JSON, and an exit status.

    common    the kinds of option, the checks of output paths, and errors as plain lines
    reading   the options of a visit table, and `visits`
    rules     `fit`, `recommend`, `evaluate` and `compare`
    studies   `demo`, `simulate`, `benchmark` and `reproduce`
"""

import click

from offline_ggq.base.version import __version__
from offline_ggq.cli.common import Commands
from offline_ggq.cli.reading import visits
from offline_ggq.cli.rules import compare, evaluate, fit, recommend
from offline_ggq.cli.studies import benchmark, demo, reproduce, simulate


@click.group(
    "offline-ggq",
    cls=Commands,
    commands=[demo, simulate, visits, fit, recommend, evaluate, compare, benchmark, reproduce],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__)
def main() -> None:
    """Learn long-run treatment rules from logged visits. A research tool, not medical advice.

    Exit status: 0 for success, 2 for bad input, 3 for a fit that did not converge.
    """
