"""The progress bar of studies, resampling and the command line."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table


class _NotebookProgress(Progress):
    """Redraws one output in place. Rich's own live display would need ipywidgets."""

    _drawn = float("inf")  # never, until it has started

    def get_renderable(self) -> Table:
        return self.make_tasks_table(self.tasks)

    def start(self) -> None:
        from IPython.display import display

        self._output, self._drawn = display(self.get_renderable(), display_id=True), 0.0

    def refresh(self) -> None:
        if time.monotonic() > self._drawn + 0.1:
            self._output.update(self.get_renderable())
            self._drawn = time.monotonic()

    def stop(self) -> None:
        if self.live.transient:
            self._output.update({"text/plain": ""}, raw=True)
        else:
            self._output.update(self.get_renderable())


@contextmanager
def progress_bar(label: str, *, show: bool | None = None) -> Iterator[Callable[[int, int], None]]:
    """Yield `update(done, total)`, which draws a bar with the time left on stderr.

    Nothing is drawn before the first update. By default the bar appears only in a terminal or a
    notebook and is erased at the end; with `show=True` its last state stays, in a log file too.
    """
    console = Console(stderr=True)
    visible = (console.is_terminal or console.is_jupyter) if show is None else show
    bar = (_NotebookProgress if console.is_jupyter else Progress)(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        TextColumn("left"),
        console=console,
        transient=show is None,
        redirect_stdout=False,
    )

    def update(done: int, total: int) -> None:
        if not visible:
            return
        if not bar.task_ids:
            # Work that was already done, as in a resumed study, must not count towards the
            # step_length.
            bar.add_task(label, total=total, completed=done)
            bar.start()
        bar.update(bar.task_ids[0], completed=done, total=total, refresh=console.is_jupyter)

    try:
        yield update
    finally:
        if bar.task_ids:
            bar.stop()
