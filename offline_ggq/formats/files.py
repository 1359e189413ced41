"""The table of formats, and the one reader and the one writer."""

import hashlib
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field, NonNegativeInt

from offline_ggq.base.errors import InputError, PrivacyWarning
from offline_ggq.base.files import PathLike, replacing
from offline_ggq.base.version import __version__
from offline_ggq.formats import migrations
from offline_ggq.formats.declaration import FAULTS, Document, as_json, demand
from offline_ggq.formats.model import ModelFile
from offline_ggq.formats.parts import StoredSchema
from offline_ggq.formats.simulator import SimulatorFile

_CHANGED = 'it has changed since it was saved; if you meant that, set its "checksum" to null'


class Format(NamedTuple):
    """A stored format.

    Attributes:
        name: What its files have under the key `format`.
        steps: The migrations in order, each with the version that it leads to.
        renamed: For a key, the version that gave it that name, and its name until then.
        checksum_since: The first version whose files must match their checksum, if any must.
    """

    name: str
    declaration: type[Document]
    steps: Sequence[tuple[int, migrations.Migration]] = ()
    renamed: Mapping[str, tuple[int, str]] = {}
    checksum_since: float = math.inf

    @property
    def version(self) -> int:
        """The latest, which the last migration leads to. It is declared and written."""
        return max((target for target, _ in self.steps), default=1)

    def text_of(self, thing: Any, indent: int | None = None) -> str:
        """The JSON of an object that the declaration builds."""
        values = self.declaration.values_of(thing)
        header = {"format": self.name, "version": self.version, "written_by": __version__}
        document = header | self.declaration.variant(values).written(values)
        if self.version >= self.checksum_since:
            document["checksum"] = _checksum(document)
        return json.dumps(document, allow_nan=False, default=as_json, indent=indent) + "\n"

    def read(self, document: dict[str, Any], source: object, **context: Any) -> Any:
        """The object in a document of any version. `source` is what an error calls the document."""
        if type(version := document.get("version")) is not int or version < 1:
            raise InputError(f"{source} is damaged (its format version is {version!r})")
        if version > self.version:
            raise InputError(
                f"{source} has format version {version}, and this release reads up to "
                f"{self.version}; upgrade offline-ggq"
            )
        try:
            doubt = self._upgrade(document, version)
            # The declaration can name the key that is wrong, so it speaks before any other doubt.
            thing = self.declaration.read(document, **context)
            demand(not doubt, doubt)
        except (ValueError, RecursionError) as error:
            cause = str(error)
            for key, (since, earlier) in self.renamed.items():
                cause = cause.replace(key, earlier) if version < since else cause
            raise InputError(f"{source} is damaged ({cause})") from error
        return thing

    def _upgrade(self, document: dict[str, Any], version: int) -> str:
        """Migrates it in place, and returns any doubt that its checksum or a migration raises."""
        doubt = ""
        if version >= self.checksum_since:
            doubt = _CHANGED * (document.get("checksum", "") not in (None, _checksum(document)))
        for migration in (step for target, step in self.steps if target > version):
            try:
                migration(document)
            except (*FAULTS, ValueError) as error:
                doubt = f"it cannot be read as version {version}: {error!r}"
        return doubt


class _StudyFile(Document):
    settings: dict[str, Any]
    machines: list[dict[str, Any]]


class _MinariMetadata(Document):
    schema_: StoredSchema = Field(alias="schema")
    enrolled: NonNegativeInt


MODEL = Format(
    "offline-ggq model", ModelFile, migrations.MODEL, migrations.RENAMED, checksum_since=8
)
SIMULATOR = Format("offline-ggq simulator", SimulatorFile, migrations.SIMULATOR, checksum_since=1)
STUDY = Format("offline-ggq study", _StudyFile)
MINARI = Format("offline-ggq dataset", _MinariMetadata, migrations.MINARI)


def read_file(path: PathLike, what: str, formats: Sequence[Format], **context: Any) -> Any:
    """The object in a file of one of the `formats`, which together are called `what`."""
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not {what}: it is not whole JSON") from error
    for known in formats if isinstance(document, dict) else ():
        if document.get("format") == known.name:
            return known.read(document, path, **context)
    raise InputError(f'{path} is not {what} of offline-ggq, by its "format"')


def write_file(path: PathLike, text: str, disclosures: Sequence[str] = ()) -> None:
    """Writes atomically. It warns the caller of `save` of what is shown of very few patients."""
    if disclosures:
        advice = "Guard it as you would the table, or merge rare values and fit again"
        warning = f"The file holds {', and '.join(disclosures)}. {advice}."
        warnings.warn(PrivacyWarning(warning), stacklevel=3)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def _checksum(document: dict[str, Any]) -> str:
    """Only this shows a changed parameter or a lost cell. It ignores how the JSON is laid out."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, default=as_json).encode()).hexdigest()
