"""The one reader and the one writer, which follow the annotations of `Stored` classes.

Keys are read in order and built from the inside out, so the limits on a key can see the finished
objects before it. pydantic checks each key's type. An error gains its place on the way out, as in
`ending.predictors.0.binary`.
"""

import base64
import hashlib
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import cache, partial
from pathlib import Path
from types import GenericAlias, NoneType, UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import numpy as np
import pydantic

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError, PrivacyWarning, listing
from offline_ggq.base.files import PathLike, replacing
from offline_ggq.base.version import __version__
from offline_ggq.model.stored import DECLARATIONS, Array, Bounds, Key, Scope, Stored, demand

Migration = Callable[[dict[str, Any]], None]
# What a wrong value can raise in a check or a migration, besides a ValueError.
FAULTS = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError)
_CHANGED = 'it has changed since it was saved; if you meant that, set its "checksum" to null'


class Document(Stored):
    """The outermost object of a file. It may have further keys, and by default it builds a dict."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__(builds=cls)

    @classmethod
    def variant(cls, values: dict[str, Any]) -> type["Document"]:
        """The declaration that applies, where a format has several."""
        return cls

    def build(self, scope: Scope) -> Any:
        """Its fields by name."""
        return vars(self)


class Format(NamedTuple):
    """A stored format.

    Attributes:
        name: What its files have under the key `format`.
        steps: The migrations in order, each with the version that it leads to.
        renamed: For a key, the version that gave it that name, and its name until then. Errors
            call it what the file does.
        checksum_since: The first version whose files must match their checksum, if any must.
    """

    name: str
    declaration: type[Document]
    steps: Sequence[tuple[int, Migration]] = ()
    renamed: Mapping[str, tuple[int, str]] = {}
    checksum_since: float = math.inf

    @property
    def version(self) -> int:
        """The latest, which the last migration leads to. It is declared and written."""
        return max((target for target, _ in self.steps), default=1)

    def text_of(self, thing: Any, indent: int | None = None) -> str:
        """The JSON of an object that the declaration builds."""
        values = thing if isinstance(thing, dict) else self.declaration.values_of(thing)
        header = {"format": self.name, "version": self.version, "written_by": __version__}
        document = header | _written(self.declaration.variant(values), values)
        if self.version >= self.checksum_since:
            document["checksum"] = _checksum(document)
        return json.dumps(document, allow_nan=False, default=_as_json, indent=indent) + "\n"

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
            thing = read_key("", self.declaration.variant(document), document, Scope(**context))
            demand(not doubt, doubt)
        except (ValueError, RecursionError) as error:
            cause = str(error).lstrip(".: ")
            for key, (since, earlier) in self.renamed.items():
                cause = cause.replace(key, earlier) if version < since else cause
            raise InputError(f"{source} is damaged ({cause})") from error
        return thing

    def _upgrade(self, document: dict[str, Any], version: int) -> str:
        """Migrates it in place, and returns any doubt that its checksum or a migration raises."""
        has_checksum = version >= self.checksum_since and document.get("checksum", "") is not None
        doubt = _CHANGED if has_checksum and document.get("checksum") != _checksum(document) else ""
        for migration in (step for target, step in self.steps if target > version):
            try:
                migration(document)
            except (*FAULTS, ValueError) as error:
                doubt = f"it cannot be read as version {version}: {error!r}"
        return doubt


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
    return hashlib.sha256(json.dumps(content, default=_as_json).encode()).hexdigest()


# ---- Keys ----


def _mark(hint: Any, kind: type) -> Any:
    """An annotation's mark of some kind, or None."""
    return next((x for x in getattr(hint, "__metadata__", ()) if isinstance(x, kind)), None)


@cache
def _keys_of(declaration: Any) -> list[tuple[str, Key, Any]]:
    """Each field's name, its key in a file, and its annotation."""
    hints, keys = get_type_hints(declaration, include_extras=True), []
    for name in (field.name for field in fields(declaration)):
        key = _mark(hints[name], Key) or Key()
        keys.append((name, key._replace(name=key.name or name), hints[name]))
    return keys


# ---- Writing ----


def _written(declaration: Any, values: dict[str, Any]) -> dict[str, Any]:
    """The declared keys, as a file has them."""
    stored = {}
    for name, key, hint in _keys_of(declaration):
        value, array = values[name], _mark(hint, Array)
        if value is not None or not key.optional:
            plain = value if key.has_kind else _written(type(value), vars(value))
            stored[key.name] = _packed(array, value) if array else plain
    return stored


def _as_json(thing: Any) -> Any:
    """For `json.dumps`, which calls it on whatever it cannot write itself."""
    if isinstance(thing, np.generic | np.ndarray):
        return thing.tolist()
    declaration = next(DECLARATIONS[base] for base in type(thing).__mro__ if base in DECLARATIONS)
    kind = {"kind": declaration.stored_kind} if declaration.stored_kind else {}
    return kind | _written(declaration, declaration.values_of(thing))


def _packed(mark: Array, array: Floats) -> Any:
    if mark.form == "list":
        return array.tolist()
    if mark.form == "triangle" and array.ndim > 2:
        return [_packed(mark, matrix) for matrix in array]
    numbers = array[np.tril_indices(len(array))] if mark.form == "triangle" else array
    return base64.b64encode(numbers.astype("<f8").tobytes()).decode("ascii")


# ---- Reading ----


def read_key(name: str, hint: Any, stored: Any, scope: Scope) -> Any:
    """The value that an annotation makes of a key's JSON, or a ValueError that names the place."""
    try:
        return _adapter(hint).validate_python(stored, context=scope)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
    place = "".join(f".{step}" for step in (name, *fault["loc"]))
    reason = fault["msg"].removeprefix("Value error, ")
    raise ValueError(place + reason if reason.startswith(".") else f"{place}: {reason}")


@cache
def _adapter(hint: Any) -> pydantic.TypeAdapter[Any]:
    config = pydantic.ConfigDict(strict=True, allow_inf_nan=False)
    return pydantic.TypeAdapter(_json_type(hint), config=config)


def _json_type(hint: Any, has_kind: bool = True) -> Any:
    """The type by which pydantic checks some JSON, and turns it into what an annotation says."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        array, key, marks = _mark(hint, Array), _mark(hint, Key) or Key(), arguments[1:]
        inner = _array_type(array) if array else _json_type(arguments[0], key.has_kind)
        bounds = pydantic.Field(**(_mark(hint, Bounds) or Bounds()).constraints)
        # pydantic knows its own marks, and ignores the others.
        return Annotated[inner, bounds, *(_validator(x) if callable(x) else x for x in marks)]
    members = arguments if origin in (Union, UnionType) else [hint]
    if declarations := [DECLARATIONS[x] for x in members if x in DECLARATIONS]:
        inner = Annotated[Any, _validator(partial(_read_object, declarations, has_kind))]
        return inner | None if NoneType in members else inner
    if hasattr(hint, "_fields"):
        # A named tuple is a list of its fields.
        entries = GenericAlias(tuple, (*get_type_hints(hint, include_extras=True).values(),))
        return Annotated[_json_type(entries), pydantic.AfterValidator(hint._make)]
    if origin is None:
        return hint
    container: Any = {Sequence: list, UnionType: Union}.get(origin, origin)
    generic = container[*map(_json_type, arguments)]
    # JSON holds a tuple as a list. A lax mode would not do: pydantic 2.9 ignores it in a union.
    as_tuple = pydantic.BeforeValidator(lambda x: tuple(x) if isinstance(x, list) else x)
    return Annotated[generic, as_tuple] if origin is tuple else generic


def _validator(read: Callable[[Any, Scope], Any]) -> pydantic.AfterValidator:
    """Replaces a value by what `read` makes of it. A limit returns None, and so leaves it."""

    def validate(value: Any, info: Any) -> Any:
        try:
            result = read(value, info.context)
        except FAULTS as error:
            # pydantic gives a place only to a ValueError.
            raise ValueError(f"{type(error).__name__}: {error}") from error
        return value if result is None else result

    return pydantic.AfterValidator(validate)


def _read_object(choices: list[Any], has_kind: bool, stored: Any, outer: Scope) -> Any:
    """It is the one of the `choices` that its kind names, or else the one with most of its keys."""
    demand(isinstance(stored, dict), "it must be an object with keys")
    if kinds := [x.stored_kind for x in choices if has_kind and x.stored_kind]:
        demand(stored.get("kind") in kinds, f"its kind must be one of {listing(kinds)}")
        declaration = choices[kinds.index(stored.pop("kind"))]
    else:
        declaration = max(choices, key=lambda x: sum(k.name in stored for _, k, _ in _keys_of(x)))
    scope, unread, values = Scope(**vars(outer)), dict(stored), {}
    for name, key, hint in _keys_of(declaration):
        demand(key.name in stored or key.optional, f"{key.name!r} is missing")
        value = unread.pop(key.name, None)
        is_absent = value is None and key.optional
        values[name] = None if is_absent else read_key(key.name, hint, value, scope)
        setattr(scope, name, values[name])
    if unread and not issubclass(declaration, Document):
        raise ValueError(f"it has an unexpected keyword {next(iter(unread))!r}")
    part = declaration(**values)
    part.check(scope)
    return part.build(scope)


def _array_type(mark: Array) -> Any:
    is_nested = mark.form != "packed" and len(mark.shape) > 1
    row: Any = list[float] if mark.form == "list" else str
    return Annotated[list[row] if is_nested else row, _validator(partial(_unpacked, mark))]


def _unpacked(mark: Array, stored: Any, scope: Scope) -> Floats:
    shape = [*map(scope.size, mark.shape)]
    if mark.form != "list":
        texts = [stored] if isinstance(stored, str) else stored
        stored = [np.frombuffer(base64.b64decode(x, validate=True), "<f8") for x in texts]
    numbers = np.array(stored, np.float64)
    demand(not mark.finite or np.isfinite(numbers).all(), "it has a number that is not finite")
    needed = math.prod(shape) * ((shape[-1] + 1) / 2 if mark.form == "triangle" else 1)
    sizes = " × ".join(f"{n} {name}" for n, name in zip(shape, mark.shape, strict=True))
    demand(needed < 0 or numbers.size == needed, f"it has the wrong size for {sizes}")
    if mark.form != "triangle":
        return numbers.reshape(shape)
    matrix, (rows, columns) = np.zeros([*shape, shape[-1]]), np.tril_indices(shape[-1])
    numbers = numbers.reshape([*shape[:-1], len(rows)])
    matrix[..., rows, columns] = matrix[..., columns, rows] = numbers
    return matrix
