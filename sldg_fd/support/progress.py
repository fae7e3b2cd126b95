"""Progress bars."""

import sys
from typing import Any

from tqdm.auto import tqdm

from .arguments import switch
from .types import Comm


class ProgressBar(tqdm):
    """It shows on the first rank of ``comm`` alone."""

    # tqdm's own thread could collect garbage, and so call MPI, which belongs to the main thread.
    monitor_interval = 0

    def __init__(self, wanted: bool | None, comm: Comm, **options: Any) -> None:
        super().__init__(disable=not shows_progress(wanted) or comm.rank != 0, **options)


def shows_progress(wanted: bool | None) -> bool:
    """By default, only in a terminal or a notebook."""
    wanted = switch("progress", wanted)
    return sys.stderr.isatty() or "ipykernel" in sys.modules if wanted is None else wanted


class Progress(ProgressBar):
    """For a search, whose length is not known. Unless it is asked for, only a long one shows."""

    def __init__(self, wanted: bool | None, comm: Comm, label: str) -> None:
        layout, delay = "{desc}: {n} steps{postfix} [{elapsed}]", 0.0 if wanted else 2.0
        super().__init__(wanted, comm, desc=label, bar_format=layout, delay=delay)

    def step(self, news: str) -> None:
        self.set_postfix_str(news, refresh=False)
        self.update()
