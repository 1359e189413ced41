"""What every stored JSON document has: a format, a version and a checksum."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from offline_ggq.base.errors import InputError
from offline_ggq.base.files import PathLike, replacing

# The format of a simulator's file, and its latest version.
SIMULATOR = "offline-ggq simulator", 1
CHANGED = 'it has changed since it was saved; if you meant that, set its "checksum" to null'


def write_document(document: dict[str, Any], path: PathLike) -> None:
    text = json.dumps(
        document | {"checksum": _checksum(document)}, allow_nan=False, default=_native
    )
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def read_document(path: PathLike, versions: Mapping[str, int]) -> dict[str, Any]:
    """`versions` has the latest version of each format that is wanted."""
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a model file: it is not whole JSON") from error
    if not isinstance(document, dict) or document.get("format") not in [*versions]:
        raise InputError(f"{path} is not a model file of offline-ggq")
    if type(version := document.get("version")) is not int or version < 1:
        raise InputError(f"{path} is damaged (its format version is {version!r})")
    if version > (latest := versions[document["format"]]):
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {latest}; "
            "upgrade offline-ggq"
        )
    return document


def is_intact(document: dict[str, Any]) -> bool:
    return document["checksum"] in (None, _checksum(document))


@contextmanager
def naming_damage(path: PathLike) -> Iterator[None]:
    """Turns whatever goes wrong in reading a document into an error that names its file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error})") from error
    except KeyError as error:
        raise InputError(f"{path} is damaged ({error} is missing)") from error
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from error


def _checksum(document: dict[str, Any]) -> str:
    """Only this shows a changed parameter or a lost cell. It ignores how the JSON is laid out."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, default=_native).encode()).hexdigest()


def _native(number: np.generic) -> Any:
    """An option may have been given as a NumPy number."""
    return number.item()
