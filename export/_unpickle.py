"""Reading the tensors of a `torch.save` file without running anything that it names.

`torch.load(weights_only=True)` refuses a whole Lightning checkpoint over the classes of its
hyper-parameters and callbacks. Here no name in the file is ever imported: a few stand for
tensors, and every other for a placeholder that does nothing.
"""

import io
import mmap
import pickle
import pickletools
import zipfile
from typing import IO, Any, Self

import torch
from torch import Tensor

from ered_onnx.errors import ModelError

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_LARGEST_PICKLE = 1 << 28  # bytes, without the tensors
_LARGEST_REPEAT = 1 << 20  # elements of a view that shows the same ones over and over
_STORAGES = {
    "DoubleStorage": torch.float64,
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "ComplexDoubleStorage": torch.complex128,
    "ComplexFloatStorage": torch.complex64,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ShortStorage": torch.int16,
    "CharStorage": torch.int8,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
}


class _Placeholder(dict[Any, Any]):
    """Accepts all that pickle does to an object, and keeps only a mapping's items."""

    def __new__(cls, *arguments: object, **options: object) -> Self:
        return super().__new__(cls)

    def __init__(self, *arguments: object, **options: object) -> None:
        pass

    def __call__(self, *arguments: object) -> Self:
        return self

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def __setstate__(self, state: object) -> None:
        pass

    append = extend = add = __setstate__


def _ordered(items: Any = ()) -> _Placeholder:
    # Python 2 pickled an OrderedDict's items as an argument.
    mapping = _Placeholder()
    mapping.update(items)
    return mapping


def _view(data: Tensor, start: int, shape: Any, steps: Any, *rest: object) -> Tensor:
    view = torch.as_strided(data, shape, steps, start)
    if view.numel() > max(data.numel(), _LARGEST_REPEAT):
        raise pickle.UnpicklingError
    return view


def _next_pickle(stream: Any) -> bytes:
    """Read the next pickle from `stream`, having checked its lengths and its memo's indices.

    Python's unpickler allocates whatever those say. `stream` must
    be one whose `read` allocates no more than it holds.
    """
    start = stream.tell()
    for count, (code, argument, _) in enumerate(pickletools.genops(stream)):
        if code.name.endswith("PUT") and int(argument or 0) > count:
            raise pickle.UnpicklingError
    length = stream.tell() - start
    stream.seek(start)
    return stream.read(length)


class _Reader(pickle.Unpickler):
    """Unpickles the next pickle in `stream`, whose storages may have `room` bytes together."""

    def __init__(self, stream: Any, room: int = 0) -> None:
        super().__init__(io.BytesIO(_next_pickle(stream)), encoding="latin1")
        self._room = room
        #: Tensors are views of these, which are filled once the pickle has been read.
        self.storages: dict[str, Tensor] = {}

    def find_class(self, module: str, name: str) -> Any:
        # Functions are made afresh, because a pickle can set attributes on what it is handed.
        match module, name:
            case "collections", "OrderedDict":
                return lambda *items: _ordered(*items)
            case "torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2":
                return lambda *arguments: _view(*arguments)
            case "torch._utils", "_rebuild_parameter" | "_rebuild_parameter_with_state":
                return lambda tensor, *_: tensor
            case "torch" | "torch.cuda", _ if name in _STORAGES:
                return _STORAGES[name]
        return _Placeholder

    def persistent_load(self, pid: Any) -> Any:
        if pid[0] != "storage":
            return _Placeholder
        _, dtype, key, _, count, *_ = pid
        if key not in self.storages:
            known = dtype if isinstance(dtype, torch.dtype) else torch.uint8
            self._room -= int(count) * known.itemsize
            if self._room < 0:
                raise EOFError
            self.storages[key] = torch.empty(count, dtype=known)
        return self.storages[key]


def _fill(storage: Tensor, stream: Any) -> None:
    if storage.nbytes and stream.readinto(storage.view(torch.uint8).numpy()) != storage.nbytes:
        raise EOFError


def _read_archive(archive: zipfile.ZipFile) -> object:
    names = archive.namelist()
    folder = names[0].partition("/")[0]
    if f"{folder}/byteorder" in names and archive.read(f"{folder}/byteorder") != b"little":
        raise ModelError("it was saved on a big-endian machine; convert it to safetensors")
    if archive.getinfo(f"{folder}/data.pkl").file_size > _LARGEST_PICKLE:
        raise ModelError(
            "it holds more than 256 MiB beside its tensors; save the state_dict() alone"
        )
    room = sum(member.file_size for member in archive.infolist())
    reader = _Reader(io.BytesIO(archive.read(f"{folder}/data.pkl")), room)
    content = reader.load()
    for key, storage in reader.storages.items():
        with archive.open(f"{folder}/data/{key}") as stream:
            _fill(storage, stream)
    return content


def _read_legacy(stream: IO[bytes]) -> object:
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        magic, _version, _machine = (_Reader(mapped).load() for _ in range(3))
        if magic != _LEGACY_MAGIC:
            raise pickle.UnpicklingError
        reader = _Reader(mapped, len(mapped))
        content, keys = reader.load(), _Reader(mapped).load()
        stream.seek(mapped.tell())
    for key in keys:
        stream.seek(8, io.SEEK_CUR)  # the number of elements, which the pickle gave already
        _fill(reader.storages.pop(key), stream)
    if reader.storages:
        raise EOFError
    return content


def unpickle(stream: IO[bytes]) -> object:
    zipped = stream.read(2) == b"PK"
    stream.seek(0)
    if not zipped:
        return _read_legacy(stream)
    with zipfile.ZipFile(stream) as archive:
        return _read_archive(archive)
