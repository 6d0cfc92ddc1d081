"""A whole `fast` restoration as one ONNX graph. Modules follow their namesakes in the runtime."""
