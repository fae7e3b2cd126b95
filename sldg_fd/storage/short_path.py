"""A name for a file that is safe to give to MPI-IO.

Open MPI copies names into fixed buffers, and aborts on a long one. ROMIO reads what stands before
a colon as a file system, and PETSc substitutes ``${...}``.
"""

import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..support.parallel import shared_errors
from ..support.types import Comm, PathLike

_SAFE = re.compile(r"[\w./ +=,-]{1,160}", re.ASCII)


@contextmanager
def short_path(path: PathLike, comm: Comm) -> Iterator[str]:
    """The path itself if it is safe, or else one through a link that every node makes."""
    target = Path(path).resolve()
    if _SAFE.fullmatch(str(target)):
        yield str(target)
        return
    folder = Path(tempfile.gettempdir())
    folder = folder if len(str(folder)) < 60 and _SAFE.fullmatch(str(folder)) else Path("/tmp")
    folder /= comm.bcast(f"sldg_fd-{secrets.token_hex(6)}")
    # A link to the directory is better: MPI's lock files must be visible from all nodes.
    link, name = folder / "link", folder / "link" / target.name
    if not _SAFE.fullmatch(str(name)):
        name = link
    with shared_errors(comm):
        folder.mkdir(mode=0o700, exist_ok=True)
        with suppress(FileExistsError):
            link.symlink_to(target if name == link else target.parent)
    try:
        yield str(name)
        comm.barrier()
    finally:
        shutil.rmtree(folder, ignore_errors=True)
