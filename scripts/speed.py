"""Times each piece of work beside its reference: warm, in turns, and as the median of the repeats.

ONLY names lines by their titles, or by the part before the colon, such as "report".
"""

import warnings

import click
from threadpoolctl import threadpool_limits

import offline_ggq as ggq
from timing import pieces, whole_tasks
from timing.costs import Cost, Line, NotMeasuredError, compared

HEADER = f"{'work':21}{'seconds':>10}{'reference':>11}{'speed':>8}{'target':>8}"


def chosen(only: tuple[str, ...]) -> list[Line]:
    lines = [*pieces.lines(), *whole_tasks.lines()]
    names = {x.title: {x.title, x.title.partition(":")[0]} for x in lines}
    if unknown := {*only}.difference(*names.values()):
        raise click.UsageError(f"no line is named {min(unknown)!r}; there are {[*names]}")
    return [x for x in lines if not only or names[x.title] & {*only}]


def row(line: Line, ours: Cost, other: Cost) -> str:
    seconds, reference = getattr(ours, line.clock), getattr(other, line.clock)
    is_met = (speed := reference / seconds) >= line.target
    text = f"{line.title:21}{seconds:10.4f}{reference:11.4f}{speed:7.2f}×{line.target:7.3g}×"
    if line.clock == "processor":
        text += f"  processor time; wall {ours.wall:.2f} s against {other.wall:.2f}"
    if line.most_gb is not None:
        text += f"  peak {ours.peak_gb:.2f} GB against {other.peak_gb:.2f}, at most {line.most_gb}"
        is_met &= ours.peak_gb <= line.most_gb
    return text if is_met else f"{text}  MISSED"


@click.command(help=__doc__)
@click.argument("only", nargs=-1)
@click.option("--repeats", type=click.IntRange(1), help="[default: 7, or 3 or 1 for long lines]")
def main(only: tuple[str, ...], repeats: int | None) -> None:
    lines, unmeasured = chosen(only), []
    click.echo(HEADER)
    # The limit does not reach the whole tasks, which have processes of their ours.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
        for line in lines:
            try:
                click.echo(row(line, *compared(line, repeats or line.repeats)))
            except NotMeasuredError as error:
                click.echo(f"{line.title:21}not measured: {error}")
                unmeasured.append(line.title)
        if not only:
            click.echo(f"Compiled code adds {pieces.start_up():.2f} s to a new process.")
    if unmeasured:
        raise click.ClickException(f"not measured: {unmeasured}")


if __name__ == "__main__":
    main()
