"""A model's file, with the files beside it that may hold its weights."""

import hashlib
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

from ered_onnx.errors import ModelError

# How protobuf writes the key that each external tensor has. Files without it need no parsing.
_LOCATION = b"\x0a\x08location"
_LARGEST = 2**31 - 1  # bytes in one protobuf message


def _external_tensors(message: Any) -> Iterator[Any]:
    """The tensors stored in other files, at any depth: subgraphs and attributes hold some too."""
    if message.DESCRIPTOR.name == "TensorProto":
        yield from [message] if message.data_location == message.EXTERNAL else []
        return
    for field, value in message.ListFields():
        if field.message_type:
            for child in [value] if hasattr(value, "ListFields") else value:
                yield from _external_tensors(child)


def _entries(tensor: Any) -> dict[str, str]:
    return {entry.key: entry.value for entry in tensor.external_data}


class ModelFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._content = path.read_bytes()
            #: The hash of the ONNX file alone.
            self.sha256 = hashlib.sha256(self._content).hexdigest()
            self.weight_files = sorted({self._file(t) for t in self._parsed()[1]})
            #: The hash of the file and its external weights. Without any, it is `sha256`.
            self.digest = self.sha256
            for weights in self.weight_files:
                with weights.open("rb") as file:
                    both = self.digest + hashlib.file_digest(file, "sha256").hexdigest()
                self.digest = hashlib.sha256(both.encode()).hexdigest()
        except OSError as error:
            name = error.filename or path
            raise ModelError(f"cannot read the model {name}: {error.strerror}") from error

    def _parsed(self) -> tuple[Any, list[Any]]:
        """The model and its external tensors, if it has any."""
        if _LOCATION not in self._content:
            return None, []
        import onnx
        from google.protobuf.message import DecodeError

        try:
            model = onnx.load_from_string(self._content)
        except DecodeError:
            return None, []  # ONNX Runtime will say what is wrong with it
        return model, list(_external_tensors(model))

    def _file(self, tensor: Any) -> Path:
        name = PurePath(str(_entries(tensor).get("location", "")))
        if name.anchor or ".." in name.parts:
            raise ModelError(f"the model {self.path} names weights outside its folder: {name}")
        file = self.path.parent / name
        if not file.is_file():
            raise ModelError(f"the model {self.path} keeps its weights in {file}, which is missing")
        return file

    def whole(self) -> bytes:
        """The model with its weights inside, as rewriting it needs. It must be one that loads."""
        if not self.weight_files:
            return self._content
        if sum(file.stat().st_size for file in self.weight_files) + len(self._content) > _LARGEST:
            raise ModelError("with its weights it is larger than 2 GiB")
        model, tensors = self._parsed()
        for tensor in tensors:
            where = _entries(tensor)
            with self._file(tensor).open("rb") as file:
                file.seek(int(where.get("offset", 0)))
                tensor.raw_data = file.read(int(where.get("length", 0)) or -1)
            tensor.ClearField("external_data")
            tensor.ClearField("data_location")
        return model.SerializeToString()
