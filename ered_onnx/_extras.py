"""Optional dependencies."""

from importlib.util import find_spec

from ered_onnx.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> None:
    """Refuse with the name of the extra to install, unless `module` can be imported."""
    if find_spec(module) is None:
        raise MissingExtraError(
            f"{purpose} needs {module}, which comes with the '{extra}' extra: "
            f'pip install ".[{extra}]" in the ered-onnx folder'
        )
