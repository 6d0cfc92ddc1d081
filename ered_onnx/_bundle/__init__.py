"""Bundles: a whole `fast` restoration, with its denoiser, written as one ONNX graph."""
