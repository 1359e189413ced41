"""Decodes the text of a binary file column by column, so that one bad cell costs only its own."""

import codecs
from collections.abc import Sequence
from contextlib import suppress

UNDECODABLE = "holds text that is not in the file's encoding; set encoding"


def is_known(encoding: str) -> bool:
    try:
        codecs.lookup(encoding)
    except LookupError:
        return False
    return True


def first_that_fits(texts: Sequence[bytes], encodings: Sequence[str]) -> str | None:
    for encoding in encodings:
        with suppress(UnicodeError):
            for text in texts:
                text.decode(encoding)
            return encoding
    return None


def decoded_name(name: bytes, encodings: Sequence[str]) -> str:
    """A name is never refused, since its column may not be needed."""
    return name.decode(first_that_fits([name], encodings) or encodings[0], "replace")
