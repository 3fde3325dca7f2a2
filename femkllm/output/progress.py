"""A progress bar on standard error, or a plain line now and then where that is not a terminal."""

import datetime
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from femkllm.output.run import Run

BAR_SECONDS = 0.1
LOG_SECONDS = 60.0


@contextmanager
def progress_display(t_end: float) -> Iterator[Callable[[Run], None]]:
    """Yield a callback that shows the time, the step, the energy and the time left."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    console = Console(stderr=True, force_jupyter=False)
    bar = Progress(
        *(BarColumn(bar_width=None), TaskProgressColumn(), TextColumn("{task.description}")),
        console=console,
        auto_refresh=False,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=t_end)
    # The pace is that of the recent past, because an adaptive run speeds up by orders of magnitude.
    marks: deque[tuple[float, float]] = deque(maxlen=30 if console.is_interactive else 2)

    def show(run: Run) -> None:
        now = time.monotonic()
        if marks and now - marks[-1][0] < (BAR_SECONDS if console.is_interactive else LOG_SECONDS) and run.t < t_end:
            return
        marks.append((now, run.t))
        covered, left = run.t - marks[0][1], "?"
        if covered > 0:
            seconds = min((t_end - run.t) * (now - marks[0][0]) / covered, 1e9)
            left = str(datetime.timedelta(seconds=round(seconds)))
        text = f"t = {run.t:.4g}  dt = {run.level.dt:.2g}  energy = {run.level.energy:.6g}  {left} left"
        if console.is_interactive:
            bar.update(task, completed=run.t, description=text, refresh=True)
        elif covered > 0:
            console.out(text, highlight=False)

    if console.is_interactive:
        with bar:
            yield show
    else:
        yield show
