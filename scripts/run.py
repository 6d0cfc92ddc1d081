"""Set up a virtual environment in .venv, then run a demonstration or the checks.

python3 scripts/run.py demo
python3 scripts/run.py web [--port PORT]        build the browser example, and serve it on loopback
python3 scripts/run.py npm                      install the packages that the examples' tests need
python3 scripts/run.py cpp                      build the C++ example for its tests, by micromamba
python3 scripts/run.py test [PYTEST ARGUMENTS]

These two have environments of their own:

python3 scripts/run.py lowest                   test with the lowest versions that are allowed
python3 scripts/run.py openvino                 test whole restorations on OpenVINO's provider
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
INTERPRETER = "Scripts/python.exe" if os.name == "nt" else "bin/python"
PYTHON = ENVIRONMENT / INTERPRETER
#: The extras whose lowest versions are tested. The others bring gigabytes.
LIGHT_EXTRAS = ("sar", "heic", "fits", "cluster", "serve")
TEST_TOOLS = ("pytest", "hypothesis", "httpx")


def call(program: Path, *arguments: object, folder: Path) -> None:
    words = [str(argument) for argument in arguments]
    print("$", program.stem, *words, flush=True)
    if status := subprocess.run([program, *words], cwd=folder, check=False).returncode:
        sys.exit(status)


def python(*arguments: object, folder: Path = ROOT) -> None:
    call(PYTHON, *arguments, folder=folder)


def install(*steps: list[str], environment: Path = ENVIRONMENT) -> None:
    """Make a virtual environment, and run `pip install` in it with each list of arguments.

    It is skipped if it has been done for this pyproject.toml, so a second run works offline.
    """
    digest = hashlib.sha256(repr(steps).encode() + (ROOT / "pyproject.toml").read_bytes())
    done, interpreter = (
        environment / f"installed-{digest.hexdigest()[:16]}",
        environment / INTERPRETER,
    )
    if not done.exists():
        # The user may have made it, and may be running this from it.
        if not interpreter.with_stem("pip").exists():
            venv.create(environment, with_pip=True, symlinks=os.name != "nt")
        for arguments in steps:
            quietly = ("--quiet", "--disable-pip-version-check")
            call(interpreter, "-m", "pip", "install", *quietly, *arguments, folder=ROOT)
        done.touch()


def requirements(*extras: str) -> list[str]:
    """What pyproject.toml requires of other projects, with these extras."""
    import tomllib  # here, so that an older Python gets as far as being told so

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    groups = [project["dependencies"], *(project["optional-dependencies"][x] for x in extras)]
    return [line for group in groups for line in group if not line.startswith(project["name"])]


def test_apart(name: str, packages: list[str]) -> None:
    """Run tests/test_NAME.py in .venv-NAME, where these packages replace our requirements."""
    environment = ROOT / f".venv-{name}"
    others = ["--no-compile", "--only-binary", ":all:", *packages, *TEST_TOOLS]
    install(others, ["--no-deps", "-e", "."], environment=environment)
    os.environ["ERED_ONNX_TEST_ENVIRONMENT"] = name  # without which those tests are skipped
    call(environment / INTERPRETER, "-m", "pytest", f"tests/test_{name}.py", folder=ROOT)


def lowest() -> None:
    test_apart("lowest", [line.replace(">=", "==", 1) for line in requirements(*LIGHT_EXTRAS)])


def openvino() -> None:
    kept = [line for line in requirements() if not line.startswith("onnxruntime")]
    test_apart("openvino", [*kept, "onnxruntime-openvino==1.24.*"])


def tool(name: str, remedy: str) -> Path:
    return Path(shutil.which(name) or sys.exit(f"error: {name} is not on PATH: {remedy}"))


def build_cpp() -> None:
    """Build examples/cpp in build/cpp, with conda-forge's ONNX Runtime and OpenCV in .venv-cpp."""
    cmake, libraries = tool("cmake", "install it, and a C++ compiler"), ROOT / ".venv-cpp"
    if not (done := libraries / "installed").exists():
        micromamba = tool("micromamba", "install it, or build by hand as docs/embedding.md says")
        packages = ("-c", "conda-forge", "onnxruntime-cpp=*=*cpu", "libopencv=*=headless*")
        call(micromamba, "create", "--quiet", "--yes", "-p", libraries, *packages, folder=ROOT)
        done.touch()
    found_in = f"-DCMAKE_PREFIX_PATH={libraries}"
    call(cmake, "-S", "examples/cpp", "-B", "build/cpp", found_in, folder=ROOT)
    call(cmake, "--build", "build/cpp", folder=ROOT)


def install_example(name: str) -> None:
    """Install an example's npm packages, unless that has been done for this lock file."""
    folder = ROOT / "examples" / name
    digest = hashlib.sha256((folder / "package-lock.json").read_bytes())
    done = folder / "node_modules" / f".installed-{digest.hexdigest()[:16]}"
    if not done.exists():
        npm = tool("npm", "install Node 20 or later")
        call(npm, "ci", "--ignore-scripts", "--no-audit", "--no-fund", folder=folder)
        done.touch()


def web(arguments: list[str]) -> None:
    install_example("web")
    install(["-e", "."])
    with suppress(KeyboardInterrupt):
        python("scripts/serve_web.py", *arguments)


def demo() -> None:
    install(["-e", "."])
    outputs = ("-o", "demo/sharp.png", "--plot", "demo/before-after.png")
    python("-m", "ered_onnx", "restore", "samples/shaken.jpg", "--task", "deblur", *outputs)
    print(f"Now look at {ROOT / 'demo' / 'before-after.png'}")


def check_types() -> None:
    """Run mypy on a copy laid out as it is installed, since mypy finds packages by folder."""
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
    install(["-e", ".[dev]"])
    python("-m", "ruff", "check", ".")
    python("-m", "ruff", "format", "--check", ".")
    check_types()
    call(PYTHON.with_stem("lint-imports"), "--no-cache", folder=ROOT)
    python("-m", "pytest", *(arguments or ["-n", "auto", "--maxprocesses", "4"]))


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036 (this script is run by whichever Python there is)
        sys.exit("ered-onnx needs Python 3.11 or later")
    simple = {"demo": demo, "cpp": build_cpp, "lowest": lowest, "openvino": openvino}
    if len(sys.argv) == 2 and sys.argv[1] in simple:
        simple[sys.argv[1]]()
    elif sys.argv[1:2] == ["web"]:
        web(sys.argv[2:])
    elif sys.argv[1:] == ["npm"]:
        install_example("node")
        install_example("web")
    elif sys.argv[1:2] == ["test"]:
        test(sys.argv[2:])
    else:
        sys.exit(__doc__)
