"""The container of all our files: safetensors with a JSON header and a checksum, written atomically."""

import glob
import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from torch_esn._component import FORMAT_VERSION

FORMAT = FORMAT_VERSION

PathLike = str | os.PathLike[str]


class Contents(NamedTuple):
    header: dict[str, Any]
    tensors: dict[str, Tensor]
    checksum: str


def checked_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, got {type(path).__name__}")
    if os.path.isdir(Path(path)):
        raise IsADirectoryError(f"{name} must be the path of a file, got the folder {Path(path)}")
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"{name} must be in a folder that exists, got {path}")
    return Path(path)


def write(path: Path, kind: str, header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """Whatever stops this, `path` holds the whole of the old file or of the new one."""
    text, plain = json.dumps(header), _unshared(tensors)
    metadata = {"torch_esn": kind, "version": str(FORMAT), "header": text, "crc32": _checksum(text, plain)}
    with replacing(path) as draft:
        try:
            save_file(plain, draft, metadata)
        except SafetensorError as error:
            raise OSError(f"cannot write {path}: {error}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` if the block ends well."""
    path = path.resolve()
    with tempfile.TemporaryDirectory(".partial", f"{path.name}.", path.parent) as folder:
        draft = Path(folder, "draft")
        draft.touch()
        mode = draft.stat().st_mode  # What the umask allows; safetensors would make the file private.
        yield draft
        draft.chmod(mode)
        _sync(draft, os.O_RDWR)
        move(draft, path)


def move(source: Path, destination: Path) -> None:
    """Rename, so that it outlasts a power cut."""
    os.replace(source, destination)
    if os.name == "posix":
        _sync(destination.parent, os.O_RDONLY)


def remove_drafts(path: Path) -> None:
    """Delete what killed writers of `path` left behind."""
    path = path.resolve()
    for folder in path.parent.glob(f"{glob.escape(path.name)}.{'[!.]' * 8}.partial"):
        shutil.rmtree(folder, ignore_errors=True)


def read(path: Path, kind: str) -> Contents:
    """A file's contents on the CPU, if it is whole, of this kind, and not of a newer format."""
    path.open("rb").close()  # For the usual errors, which name the file.
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _require_kind(path, metadata, kind)
            # The copies let go of the file, which may then be replaced.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, RuntimeError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a safetensors file: {error}") from error
    text = metadata.get("header", "")
    if metadata.get("crc32") != _checksum(text, tensors):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum")
    with interpreting(path):
        return Contents(dict(json.loads(text)), tensors, metadata["crc32"])


@contextmanager
def interpreting(path: Path) -> Iterator[None]:
    """Blame the file for what goes wrong while its contents are put to use."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except (AttributeError, LookupError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} cannot be used: {reason}") from error


def _require_kind(path: Path, metadata: Mapping[str, str], kind: str) -> None:
    found, version = metadata.get("torch_esn"), metadata.get("version", "")
    if found != kind:
        got = "other tensors (a state_dict goes to load_state_dict)" if found is None else f"a {found} file"
        raise ValueError(f"{path} must be a torch_esn {kind} file, got {got}")
    if not version.isdecimal() or int(version) < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}")
    if int(version) > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this release reads up to format {FORMAT}; upgrade torch_esn"
        )


def _unshared(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Dense host tensors with memory of their own, as safetensors needs them."""
    plain, seen = {}, set()
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu().contiguous()
        address = tensor.untyped_storage().data_ptr()
        plain[name] = tensor.clone() if address in seen else tensor
        seen.add(address)
    return plain


def _checksum(header: str, tensors: Mapping[str, Tensor]) -> str:
    total = zlib.crc32(header.encode())
    for name, tensor in sorted(tensors.items()):
        total = zlib.crc32(f"{name} {tensor.dtype} {list(tensor.shape)}".encode(), total)
        if tensor.numel():
            raw = tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8)
            total = zlib.crc32(raw.numpy().data, total)
    return f"{total:08x}"


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
