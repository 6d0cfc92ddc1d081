"""Where downloads, prepared graphs, the results of trials and TensorRT engines are kept."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder(purpose: str) -> Path:
    return Path(os.environ.get("ERED_ONNX_CACHE") or user_cache_path("ered-onnx")) / purpose
