"""A file's bytes, unpacked within the limit on size, and its text.

The encoding is the one that the user gave, or else the one that the file states, or else a guess.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
from itertools import filterfalse, islice
from pathlib import Path
from typing import Any

import charset_normalizer

from offline_ggq.base.arrays import CELLS_AT_ONCE
from offline_ggq.base.errors import InputError
from offline_ggq.tables import headers

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
# Byte order marks. One of UTF-32's starts as one of UTF-16's does, so they are tried first.
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-8-sig": (codecs.BOM_UTF8,)}
_MARKS |= {"utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
# Western, Central European and Turkish Windows agree on these, so they leave no doubt.
_AGREED = set("áâäçéëíîóôöúüßÁÂÄÇÉËÍÎÓÔÖÚÜ€µ°±§\xa0\u2013\u2014\u2018\u2019“”")


def check_bytes(size: int) -> None:
    """Refuses a file that is too large to be held whole."""
    if size > headers.MOST_BYTES:
        raise InputError("it holds over 2 GB, which is the limit; use Parquet parts")


def unpacked(path: Path) -> bytes:
    """The file's bytes, once any compression is undone."""
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((x.open for mark, x in _COMPRESSIONS.items() if start.startswith(mark)), open)
    with opener(path, "rb") as stream:
        # The length is measured first, since one read reserves all the memory that it asks for.
        while stream.read(CELLS_AT_ONCE):
            check_bytes(stream.tell())
        size = stream.tell()
        stream.seek(0)
        return bytes(stream.read(size))


def decoded(raw: bytes, encoding: str | None) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    """The text of a whole file, with any notes and any doubts."""
    stated = encoding or next((x for x, marks in _MARKS.items() if raw.startswith(marks)), None)
    start = raw[:200]
    if not stated and start.count(0) > len(start) / 4:
        stated = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        return raw.decode(stated or "utf-8").replace("\ufeff", ""), (), ()
    except LookupError as error:
        raise InputError(f"there is no encoding called {encoding!r}") from error
    except UnicodeDecodeError as error:
        if stated:
            raise InputError(f"it is not text in {stated}; set encoding") from error
    # A list of all the lines would take gigabytes in a file that is too long to be read.
    beyond_ascii = filterfalse(str.isascii, io.TextIOWrapper(io.BytesIO(raw), "latin-1"))
    sample = "".join(islice(beyond_ascii, 200)).removesuffix("\n").encode("latin-1")
    # Valid UTF-8 hardly happens by accident, so this file is a mix; each stray byte is read alone.
    lenient = sample.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        text = re.sub("[\udc80-\udcff]", _stray_byte, raw.decode(errors="surrogateescape"))
        return text, ("The file is UTF-8 but for a few bytes, which were read as cp1252.",), ()
    # A few accents among ASCII letters fit many code pages; Western Windows is far the commonest.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        guess = "cp1252"
    elif (best := charset_normalizer.from_bytes(sample).best()) is not None:
        guess = best.encoding
    else:
        raise InputError("it is not text in a known encoding; set encoding, or save it as UTF-8")
    text = decoded(raw, guess)[0]
    note = f"The file is not UTF-8, and was read as {guess}. If labels look wrong, set encoding."
    is_agreed = guess == "cp1252" and all(map(str.isascii, set(sample.decode(guess)) - _AGREED))
    is_sure = is_agreed and not re.search(rb"(?<![A-Za-z])[\xc0-\xff]{2}(?![A-Za-z])", sample)
    return (text, (note,), ()) if is_sure else (text, (), (note,))


def _stray_byte(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")
