"""Bytes to text, in an encoding that is given, stated by the file, or guessed.

A binary file is decoded column by column, so that one bad cell costs only its own.
"""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import charset_normalizer

from offline_ggq.base.errors import InputError

UNDECODABLE = "holds text that is not in the file's encoding; set encoding"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_AGREED = set("áâäçéëíîóôöúüßÁÂÄÇÉËÍÎÓÔÖÚÜ€µ°±§\xa0\u2013\u2014\u2018\u2019“”")


def is_known(encoding: str) -> bool:
    """Whether Python knows an encoding of that name."""
    with suppress(LookupError):
        return bool(codecs.lookup(encoding))
    return False


def first_that_fits(texts: Sequence[bytes], encodings: Sequence[str]) -> str | None:
    """The first of the encodings in which all the texts can be read."""
    for encoding in encodings:
        with suppress(UnicodeError):
            for text in texts:
                text.decode(encoding)
            return encoding
    return None


def decoded_name(name: bytes, encodings: Sequence[str]) -> str:
    """A name is never refused, since its column may not be needed."""
    return name.decode(first_that_fits([name], encodings) or encodings[0], "replace")


def decoded_file(raw: bytes, encoding: str | None) -> tuple[str, list[str], list[str]]:
    """The text of a whole file, with any notes and any doubts."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    start = raw[:200]
    if not (encoding or marked) and start.count(0) > len(start) / 4:
        marked = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or marked or "utf-8").replace("\ufeff", ""), [], []
    except LookupError as error:
        raise InputError(f"there is no encoding called {encoding!r}") from error
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise InputError(f"it is not text in {encoding or marked}; set encoding") from error
    telling = b"\n".join(islice(_lines_beyond_ascii(raw), 200))
    # Valid UTF-8 hardly happens by chance, so this file is a mix; each stray byte is read alone.
    lenient = telling.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        text = re.sub("[\udc80-\udcff]", _stray_byte, raw.decode(errors="surrogateescape"))
        return text, ["The file is UTF-8 but for a few bytes, which were read as cp1252."], []
    # A few accents among ASCII letters fit many code pages; Western Windows is far the commonest.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", telling):
        guess = "cp1252"
    elif (best := charset_normalizer.from_bytes(telling).best()) is not None:
        guess = best.encoding
    else:
        raise InputError("it is not text in a known encoding; set encoding, or save it as UTF-8")
    note = f"The file is not UTF-8, and was read as {guess}. If labels look wrong, set encoding."
    # Western, Central European and Turkish Windows agree on these, so they leave no doubt.
    agree = guess == "cp1252" and all(map(str.isascii, set(telling.decode(guess)) - _AGREED))
    is_sure = agree and not re.search(rb"(?<![A-Za-z])[\xc0-\xff]{2}(?![A-Za-z])", telling)
    return decoded_file(raw, guess)[0], [note] * is_sure, [note] * (not is_sure)


def _lines_beyond_ascii(raw: bytes) -> Iterator[bytes]:
    """A list of all the lines would take gigabytes in a file that is too long to be read."""
    searched = 0
    for rest in re.finditer(rb"[\x80-\xff][^\r\n]*", raw):
        before = max(raw.rfind(end, searched, rest.start()) for end in (b"\r", b"\n"))
        searched = rest.end()
        yield raw[before + 1 : searched]


def _stray_byte(escaped: re.Match[str]) -> str:
    return bytes([ord(escaped[0]) - 0xDC00]).decode("cp1252", errors="replace")
