"""Running ONNX denoisers: the model contract, sessions, and graphs prepared for the CPU."""
