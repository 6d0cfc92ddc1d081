"""The iterations. Nothing here knows of files, devices or ONNX Runtime."""
