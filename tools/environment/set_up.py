"""Make the environment in a folder whole: ``set_up.py FOLDER [--from-source]``.

It runs under the system's Python, from 3.8 on, with nothing but the standard library.
"""

from __future__ import annotations

import fcntl
import os
import platform
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path

from recipe import HERE, STAGES, Job, Stage

NEEDED_BYTES, NEARLY_FULL_BYTES = 4e9, 5e7
OLDEST_GLIBC = (2, 28)
#: conda-forge's binaries have room for a prefix of 255 bytes, and a script's first line for less.
LONGEST_PATH = 200

NO_ROOM = re.compile("No space left on device|quota exceeded", re.IGNORECASE)
NO_NETWORK = re.compile(
    "NewConnectionError|ProxyError|ConnectTimeout|ReadTimeout|IncompleteRead|Connection broken|"
    "name resolution|Temporary failure resolving|Network is unreachable|Connection refused|"
    "error sending request|dns error|Failed to fetch|failed to fetch|incomplete-download"
)
RESUME = "The same command then goes on where it stopped."


class Refusal(Exception):
    """Its text is all that the user sees."""


def say(text: str, end: str = "\n") -> None:
    print(text, end=end, file=sys.stderr, flush=True)


def check_platform() -> None:
    library, version = platform.libc_ver()
    is_recent = library == "glibc" and tuple(map(int, version.split(".")[:2])) >= OLDEST_GLIBC
    if sys.platform != "linux" or not is_recent:
        raise Refusal(
            "The set-up needs Linux with glibc 2.28 or later. On this system, install Firedrake by "
            "its own guide, https://www.firedrakeproject.org/install.html, activate it and run "
            "make again."
        )


def check_path(folder: Path) -> None:
    if not re.fullmatch(rf"[\w./+@-]{{1,{LONGEST_PATH}}}", str(folder), re.ASCII):
        raise Refusal(
            f"Firedrake cannot be built in '{folder}': its compilers need a path of at most "
            f"{LONGEST_PATH} characters, with no space and nothing but letters, digits and ./+@-_. "
            "Set SLDG_FD_CACHE to another folder."
        )


def no_room(folder: Path) -> Refusal:
    return Refusal(
        f"There is not enough disk space or quota for {folder}; the set-up needs "
        f"{NEEDED_BYTES / 1e9:g} GB. Make room, or set SLDG_FD_CACHE to a folder on another disk. "
        f"{RESUME}"
    )


def explained(error: Exception, job: Job) -> Refusal:
    output = job.log.read_text(errors="replace") if job.log.exists() else ""
    is_full = shutil.disk_usage(job.folder).free < NEARLY_FULL_BYTES
    if is_full or NO_ROOM.search(f"{output}{error}"):
        return no_room(job.folder)
    # A build may have got over a lost connection, and failed later for another reason.
    if NO_NETWORK.search(output) and "subprocess-exited-with-error" not in output:
        return Refusal(
            "A download failed: PyPI or conda-forge cannot be reached. Check the network and any "
            f"proxy. {RESUME} The details are in {job.log}."
        )
    last = "\n".join(output.splitlines()[-25:]) or error
    return Refusal(
        f"{last}\nThe set-up stopped. The full log is {job.log}; run it again to resume."
    )


def take_lock(cache: Path) -> int:
    lock = os.open(cache / "lock", os.O_CREAT | os.O_RDWR, 0o666)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        say(f"Waiting for another set-up in {cache}.")
        fcntl.flock(lock, fcntl.LOCK_EX)
    return lock


def in_words(seconds: float) -> str:
    return (
        f"{seconds / 60:.0f} minutes" if seconds >= 90 else f"{max(round(seconds, -1), 10):.0f} s"
    )


class SetUp:
    """Runs the jobs that have left no stamp yet."""

    def __init__(self, folder: Path, lock: int, stages: list[Stage]) -> None:
        self._folder, self._lock, self._stages = folder, lock, stages

    def _is_done(self, name: str) -> bool:
        """Programs hold their own paths, so in a folder that was moved nothing counts as done."""
        stamp = self._folder / "stamps" / name
        return stamp.exists() and stamp.read_text() == str(self._folder)

    def _stamp(self, name: str) -> None:
        (self._folder / "stamps" / name).write_text(str(self._folder))

    def run(self) -> None:
        if self._is_done("complete"):
            return
        left = [stage for stage in self._stages if not all(map(self._is_done, stage.jobs))]
        for part in ("stamps", "logs", "scratch"):
            (self._folder / part).mkdir(parents=True, exist_ok=True)
        if len(left) == len(self._stages) and shutil.disk_usage(self._folder).free < NEEDED_BYTES:
            raise no_room(self._folder)
        verb = "Setting up" if len(left) == len(self._stages) else "Resuming the set-up of"
        say(f"{verb} Firedrake in {self._folder}. This is needed once.")
        start, expected = time.monotonic(), 0.0
        for index, stage in enumerate(left):
            # This machine's pace so far. The added minute keeps the short stages from setting it.
            pace = (60 + time.monotonic() - start) / (60 + expected)
            later = sum(stage.seconds for stage in left[index + 1 :])
            self._run_stage(stage, pace * stage.seconds, pace * later)
            expected += stage.seconds
        self._stamp("complete")
        shutil.rmtree(self._folder / "scratch", ignore_errors=True)
        say(f"Firedrake is set up, after {in_words(time.monotonic() - start)}.")

    def _run_stage(self, stage: Stage, seconds: float, later: float) -> None:
        title = f"[{self._stages.index(stage) + 1}/{len(self._stages)}] {stage.title}"
        start, is_live = time.monotonic(), sys.stderr.isatty()

        def show() -> None:
            left = max(seconds - (time.monotonic() - start), 0) + later
            line = f"{title} (about {in_words(left)} left)"
            say(f"\r\x1b[K{line}", end="") if is_live else say(line)

        show()
        pool = ThreadPoolExecutor(len(os.sched_getaffinity(0)))
        jobs = [pool.submit(self._run_job, stage, name) for name in stage.jobs]
        try:
            while (progress := wait(jobs, 1, FIRST_EXCEPTION)).not_done:
                if any(job.exception() for job in progress.done):
                    break
                if is_live:
                    show()
        finally:
            started = [job for job in jobs if not job.cancel()]
            pool.shutdown()
            if is_live:
                say(f"\r\x1b[K{title}")
        for job in started:
            job.result()

    def _run_job(self, stage: Stage, name: str) -> None:
        if self._is_done(name):
            return
        job = Job(self._folder, self._folder / "logs" / f"{name}.log", self._lock)
        try:
            job.log.write_text("")
            stage.jobs[name](job)
            self._stamp(name)
        except (OSError, subprocess.CalledProcessError) as error:
            raise explained(error, job) from None


def make_whole(folder: Path, from_source: bool, stages: list[Stage] = STAGES) -> None:
    if not from_source:
        check_platform()
    check_path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = take_lock(folder.parent)
        if from_source:
            subprocess.run([HERE / "from-source.sh", folder], pass_fds=[lock], check=True)
        else:
            SetUp(folder, lock, stages).run()
    except OSError as error:
        if NO_ROOM.search(str(error)):
            raise no_room(folder) from None
        raise Refusal(f"{error}. Set SLDG_FD_CACHE to a folder that you can write.") from None
    completion = [folder / "bin" / "python", HERE / "install_missing.py", "--shared"]
    subprocess.run(completion, pass_fds=[lock], check=True)


if __name__ == "__main__":
    try:
        make_whole(Path(sys.argv[1]).resolve(), "--from-source" in sys.argv)
    except Refusal as refusal:
        sys.exit(str(refusal))
    except subprocess.CalledProcessError as failure:  # which has spoken for itself
        sys.exit(failure.returncode)
    except KeyboardInterrupt:
        sys.exit("The set-up was interrupted. The same command goes on where it stopped.")
