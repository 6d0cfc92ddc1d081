"""The wheel, away from the checkout."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROGRAM = """
import sys
sys.modules["torch"] = None
sys.path.insert(0, sys.argv[1])
import numpy, ered_onnx
from ered_onnx._engine.catalogue import shipped_models
assert ered_onnx.__file__.startswith(sys.argv[1])
assert all(str(path).startswith(sys.argv[1]) for path in shipped_models().values())
[getattr(ered_onnx, name) for name in ered_onnx.__all__]
print(ered_onnx.restore(numpy.full((20, 20), 0.5), "deblur", kernel="box:3").image.mean())
"""


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_the_wheel_is_whole_claims_one_name_and_restores_without_pytorch(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    left_out = shutil.ignore_patterns(
        ".*", "build", "dist", "*.egg-info", "node_modules", "__pycache__"
    )
    shutil.copytree(ROOT, source, ignore=left_out)
    bytecode = source / "ered_onnx" / "_cli" / "__pycache__" / "stale.pyc"
    bytecode.parent.mkdir()
    bytecode.touch()
    # Without --wheel, the wheel is built from the source distribution, which checks that too.
    build = [sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(installed)

    assert [path.name for path in installed.iterdir() if "dist-info" not in path.name] == [
        "ered_onnx"
    ]
    expected = {
        Path(place, path.relative_to(source / folder))
        for folder, place in (("ered_onnx", ""), ("export", "export"), ("models", "models"))
        for path in files_in(source / folder)
        if path != bytecode
    }
    package = installed / "ered_onnx"
    assert {path.relative_to(package) for path in files_in(package)} == expected
    command = [sys.executable, "-c", PROGRAM, str(installed)]
    printed = subprocess.run(command, check=True, capture_output=True, cwd=tmp_path).stdout
    assert abs(float(printed) - 0.5) < 0.01
