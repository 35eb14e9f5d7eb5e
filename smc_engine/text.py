"""Reads text files as editors save them: any usual encoding, any line ending, gzip or not."""

import codecs
import gzip
import stat
import zlib
from os import PathLike
from pathlib import Path

from smc_engine.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_GZIP_MARK = b"\x1f\x8b"


def unpacked_name(path: Path) -> Path:
    """The path without a last suffix .gz."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def read_bytes(path: str | PathLike[str], max_bytes: int) -> bytes:
    """Return a file's contents, or raise an InputError that names the file and the cause.

    A file in gzip is unpacked, whatever its name, and the limit is on what it unpacks to.
    """
    try:
        if stat.S_ISDIR(Path(path).stat().st_mode):
            raise InputError(f"{path}: this is a folder, not a file")
        with Path(path).open("rb") as file:
            packed = file.peek(2).startswith(_GZIP_MARK)
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: not a valid gzip file ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > max_bytes:
        size = "unpacked size" if packed else "file size"
        raise InputError(f"{path}: the {size} is over the limit of {max_bytes / 2**20:g} MiB")
    return data


def read_text(path: str | PathLike[str], max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a text file's contents with "\\n" for every line ending."""
    try:
        text = _decode(read_bytes(path, max_bytes))
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: not valid {error.encoding} text at byte {error.start}; save it as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: this is a binary file, not text")
    # Joined files and tools that add a mark of their own leave more than one.
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Every format of ours opens with ASCII, so a zero byte there shows UTF-16 without a mark.
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # A Windows code page. They all agree on ASCII, which holds every keyword and number, so
        # a wrong guess can change only comments and names. The five bytes that cp1252 leaves
        # undefined keep their own code points, so distinct names stay distinct.
        return "".join(_CODE_PAGE[byte] for byte in data)


_CODE_PAGE = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
