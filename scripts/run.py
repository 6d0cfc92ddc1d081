"""Set up a virtual environment in .venv, then run a demonstration or the checks.

python3 scripts/run.py demo
python3 scripts/run.py web [--port PORT]        build the browser example, and serve it on loopback
python3 scripts/run.py npm                      install the packages that the examples' tests need
python3 scripts/run.py test [PYTEST ARGUMENTS]
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def call(program: Path, *arguments: object, folder: Path) -> None:
    words = [str(argument) for argument in arguments]
    print("$", program.stem, *words, flush=True)
    if status := subprocess.run([program, *words], cwd=folder, check=False).returncode:
        sys.exit(status)


def python(*arguments: object, folder: Path = ROOT) -> None:
    call(PYTHON, *arguments, folder=folder)


def install(requirement: str) -> None:
    """It is skipped if it has been done for this pyproject.toml, so a second run works offline."""
    digest = hashlib.sha256(requirement.encode() + (ROOT / "pyproject.toml").read_bytes())
    done = ENVIRONMENT / f"installed-{digest.hexdigest()[:16]}"
    if not done.exists():
        # The user may have made it, and may be running this from it.
        if not PYTHON.with_stem("pip").exists():
            venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        python("-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-e", requirement)
        done.touch()


def install_example(name: str) -> None:
    """Its npm packages, unless that has been done for this lock file."""
    folder = ROOT / "examples" / name
    digest = hashlib.sha256((folder / "package-lock.json").read_bytes())
    done = folder / "node_modules" / f".installed-{digest.hexdigest()[:16]}"
    if not done.exists():
        npm = shutil.which("npm") or sys.exit("error: npm is not on PATH: install Node 20 or later")
        call(Path(npm), "ci", "--ignore-scripts", "--no-audit", "--no-fund", folder=folder)
        done.touch()


def web(arguments: list[str]) -> None:
    install_example("web")
    install(".")
    with suppress(KeyboardInterrupt):
        python("scripts/serve_web.py", *arguments)


def demo() -> None:
    install(".")
    outputs = ("-o", "demo/sharp.png", "--plot", "demo/before-after.png")
    python("-m", "ered_onnx", "restore", "samples/shaken.jpg", "--task", "deblur", *outputs)
    print(f"Now look at {ROOT / 'demo' / 'before-after.png'}")


def check_types() -> None:
    """mypy finds packages by their folders, so it is shown the source as it is installed."""
    with tempfile.TemporaryDirectory() as name:
        staged, only_code = Path(name), shutil.ignore_patterns("__pycache__", "*.onnx")
        shutil.copytree(ROOT / "ered_onnx", staged / "ered_onnx", ignore=only_code)
        for package in ("export", "models"):
            shutil.copytree(ROOT / package, staged / "ered_onnx" / package, ignore=only_code)
        for script in (ROOT / "scripts").glob("*.py"):
            shutil.copy(script, staged)
        for group in ("benchmarks", "training"):  # whose scripts import those beside them
            shutil.copytree(ROOT / "scripts" / group, staged, ignore=only_code, dirs_exist_ok=True)
        settings = ("--config-file", ROOT / "pyproject.toml", "--cache-dir", ROOT / ".mypy_cache")
        python("-m", "mypy", *settings, ".", folder=staged)


def test(arguments: list[str]) -> None:
    install(".[dev]")
    python("-m", "ruff", "check", ".")
    python("-m", "ruff", "format", "--check", ".")
    check_types()
    call(PYTHON.with_stem("lint-imports"), "--no-cache", folder=ROOT)
    python("-m", "pytest", *(arguments or ["-n", "auto", "--maxprocesses", "4"]))


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036 (this script is run by whichever Python there is)
        sys.exit("ered-onnx needs Python 3.11 or later")
    if sys.argv[1:] == ["demo"]:
        demo()
    elif sys.argv[1:2] == ["web"]:
        web(sys.argv[2:])
    elif sys.argv[1:] == ["npm"]:
        install_example("node")
        install_example("web")
    elif sys.argv[1:2] == ["test"]:
        test(sys.argv[2:])
    else:
        sys.exit(__doc__)
