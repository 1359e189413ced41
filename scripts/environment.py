"""Sets up a virtual environment in the checkout. It needs only Python and pip."""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def prepare(folder: str, extras: str = "", first: tuple[str, ...] = (), lazy: bool = False) -> str:
    """Install the project in ``folder``, unless that is up to date, and return its Python.

    With ``lazy``, modules are compiled when first imported, which most of torch's never are.
    """
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("offline-ggq needs Python 3.11 or later.")
    home = ROOT / folder
    python = str(home / ("Scripts" if os.name == "nt" else "bin") / "python")
    stamp, wanted = (
        home / "installed.txt",
        f"{ROOT}\n".encode() + (ROOT / "pyproject.toml").read_bytes(),
    )
    if not stamp.exists() or stamp.read_bytes() != wanted:
        print(f"Installing into {home} ...", flush=True)
        venv.create(home, with_pip=True, symlinks=os.name != "nt")
        pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        pip += ["--no-compile"] if lazy else []
        for arguments in ([*first], ["--editable", f"{ROOT}{extras}"]):
            if arguments and subprocess.call([*pip, *arguments]):
                sys.exit("pip could not install the project; its message is above.")
        stamp.write_bytes(wanted)
    return python


def lowest_python() -> str:
    """With each library that the product needs at the lowest version that it declares."""
    import tomllib  # Not at the top, so that an older Python gets the message above.

    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = [need.split(",")[0].replace(">=", "==") for need in needs]
    return prepare(".venv-lowest", first=(*pins, "pytest", "hypothesis", "statsmodels"), lazy=True)


def development_python() -> str:
    return prepare(".venv-dev", "[dev,baselines,dask,minari]", first=("torch==2.13.0",), lazy=True)
