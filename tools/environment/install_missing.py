"""Install what setup.cfg asks for and this environment lacks, but never the package itself."""

import configparser
import re
import subprocess
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

HERE = Path(__file__).parent

# Clones share one environment. Started as <clone>/.venv/bin/python, it imports that clone.
OWN_CLONE = (
    "import os, sys; clone = os.path.dirname(sys.prefix); "
    "os.path.isdir(os.path.join(clone, 'sldg_fd')) and os.path.basename(sys.prefix) == '.venv' "
    "and clone not in sys.path and sys.path.insert(len(sys.path) - 1, clone)\n"
)


def is_installed(requirement: str) -> bool:
    try:
        return bool(metadata.version(re.split(r"[<>=]", requirement)[0]))
    except metadata.PackageNotFoundError:
        return False


def main() -> None:
    shared = "--shared" in sys.argv
    config = configparser.ConfigParser()
    config.read(HERE.parent.parent / "setup.cfg", encoding="utf-8")
    # SLEPc must be compiled for the environment's own PETSc, so the set-up adds it.
    # The manual's tools and the benchmark's peer wait until they are needed, for a short set-up.
    left_out = ["slepc", *(name for name in ("docs", "bench") if f"--{name}" not in sys.argv)]
    extras = [
        text for name, text in config["options.extras_require"].items() if name not in left_out
    ]
    lists = [config["options"]["install_requires"], *extras]
    missing = sorted({name for text in lists for name in text.split() if not is_installed(name)})
    hook = Path(sysconfig.get_path("purelib"), "_sldg_fd_own_clone.pth")
    needs_hook = shared and not (hook.exists() and hook.read_text() == OWN_CLONE)
    if "--check" in sys.argv:
        sys.exit(bool(missing or needs_hook))
    if missing:
        print(f"Installing {', '.join(missing)} into {sys.prefix}", flush=True)
        pins = ["--constraint", str(HERE / "constraints.txt")] if shared or hook.exists() else []
        subprocess.run([sys.executable, "-m", "pip", "install", "-q", *pins, *missing], check=True)
    if needs_hook:
        hook.write_text(OWN_CLONE)


if __name__ == "__main__":
    main()
