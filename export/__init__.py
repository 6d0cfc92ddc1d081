"""Convert PyTorch denoisers to ONNX models. Only this package imports PyTorch."""

from ered_onnx._extras import require

for _module in ("torch", "onnxscript", "safetensors", "pooch"):
    require(_module, "export", "exporting")

from ered_onnx.export._convert import Export  # noqa: E402
from ered_onnx.export._export import export_checkpoint, export_module  # noqa: E402

__all__ = ["Export", "export_checkpoint", "export_module"]
