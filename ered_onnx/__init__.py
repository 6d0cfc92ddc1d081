"""Image restoration on ONNX Runtime."""

__version__ = "1.0.0"
