"""A cohort in a folder of Parquet files, read one file at a time."""

import os
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow
from numpy.typing import NDArray
from pyarrow import ArrowException, dataset, parquet

from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.parallel import Workers
from offline_ggq.base.progress import counted
from offline_ggq.data.counted import Counted
from offline_ggq.data.options import NO_ID, NO_TIME, Reading
from offline_ggq.data.schema import Schema
from offline_ggq.data.totals import Totals
from offline_ggq.data.trajectories import Trajectories, Weigher, joined
from offline_ggq.reading.assembly import MOST_CATEGORIES, assemble
from offline_ggq.reading.draft import Draft, RewardFunction
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.selection import meets_where
from offline_ggq.reading.timing import id_texts
from offline_ggq.tables.binary_files import kind_of
from offline_ggq.tables.headers import column_of, header_key, matching
from offline_ggq.tables.opening import Dialect, Sheet, open_table

# Enough rows to settle the interval and the stand-ins for blanks.
_ROWS_IN_A_DIGEST = 200_000
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


class _Census(NamedTuple):
    """A part's totals without and with the need for a next state, and its ids, hashed."""

    totals: dict[bool, Totals]
    ids: NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class _Part:
    path: Path
    schema: Schema
    dialect: Dialect
    function: RewardFunction | None
    needs_next: bool = True
    weigher: Weigher | None = None
    cluster_count: int = 0
    gamma: float = 0.0

    def read(self) -> Trajectories:
        assert self.schema.reading is not None
        try:
            sheet = _opened(self.path, self.dialect)
            data = assemble(sheet, self.schema.reading, self.function, schema=self.schema)
        except InputError as error:
            raise InputError(f"{self.path.name}: {error}") from error
        return data.replace(needs_next=self.needs_next, weigher=self.weigher).accruing(self.gamma)

    def chunks(self) -> Iterator[Trajectories]:
        for piece in self.read().pieces():
            yield from piece.chunks()


class StoredCohort(Counted):
    """A `Cohort` whose patients stay on disk."""

    weigher: Weigher | None = None

    def __init__(
        self,
        parts: list[_Part],
        totals: list[dict[bool, Totals]],
        enrolled: int,
        like: Trajectories | Self,
        needs_next: bool = True,
    ) -> None:
        self._parts, self._each, self.enrolled = parts, totals, enrolled
        self.schema, self.source, self.needs_next = like.schema, like.source, needs_next

    @property
    def totals(self) -> Totals:
        total: Totals = reduce(add, (each[self.needs_next] for each in self._each))
        return total

    def needing_next(self, needs_next: bool) -> Self:
        if needs_next == self.needs_next:
            return self
        return type(self)(self._parts, self._each, self.enrolled, self, needs_next)

    def accruing(self, gamma: float) -> Self:
        other = copy(self)
        other._parts = [replace(part, gamma=gamma) for part in self._parts]
        return other

    def weighed_by(self, weigher: Weigher) -> Self:
        other = copy(self)
        other.weigher = weigher
        return other

    def pieces(self) -> list[_Part]:
        return [part for part in self._every_part() if part.cluster_count]

    def _every_part(self) -> list[_Part]:
        counts = (each[self.needs_next].clusters for each in self._each)
        return [
            replace(part, needs_next=self.needs_next, weigher=self.weigher, cluster_count=count)
            for part, count in zip(self._parts, counts, strict=True)
        ]

    def sample(self, most: int, workers: Workers | None = None) -> Trajectories:
        thin = partial(_thinned, self.share_for(most))
        parts = (workers or Workers()).map(thin, self._every_part())
        return joined([part for part in parts if part.enrolled])


def read_parts(
    folder: Path,
    reading: Reading,
    dialect: Dialect,
    function: RewardFunction | None,
    workers: Workers,
) -> tuple[StoredCohort, Trajectories]:
    """The cohort, and the few of its patients that settled its labels and its interval."""
    if reading.id == NO_ID or reading.time == NO_TIME:
        raise InputError("a folder of parts needs both id and time")
    rows = _rows_by_file(folder)
    share = _ROWS_IN_A_DIGEST / sum(rows.values())
    digests = workers.map(partial(_digest, reading, dialect.date_order, share), [*rows])
    table = _stacked([*counted(digests, "Surveying parts", len(rows))], reading)
    try:
        digest = assemble(Sheet(table, dialect=dialect), reading, function)
    except InputError:
        # The digest's rows are renumbered; a faulty part can name its own.
        _refuse_split(
            [*rows], reading.id, "patient", [_hashed(_ids(path, reading.id)) for path in rows]
        )
        for path in rows:
            _name_the_fault(path, reading, dialect, function)
        raise
    parts = [_Part(path, digest.schema, dialect, function) for path in rows]
    found = list(counted(workers.map(_census, parts), "Counting parts", len(parts)))
    _refuse_split([*rows], reading.id, "patient", [census.ids for census in found])
    if reading.cluster is not None:
        clusters = [_hashed(_ids(path, reading.cluster)) for path in rows]
        _refuse_split([*rows], reading.cluster, "cluster", clusters)
    enrolled = sum(len(census.ids) for census in found)
    return StoredCohort(parts, [census.totals for census in found], enrolled, digest), digest


def _rows_by_file(folder: Path) -> dict[Path, int]:
    rows, names = {}, None
    for path in parts_in(folder.resolve()):
        try:
            metadata = parquet.read_metadata(path)
        except (ArrowException, OSError) as error:
            raise InputError(f"cannot read {path}: {error}") from error
        own = {header_key(x) for x in metadata.schema.names if not x.startswith("__index")}
        if own != (names := names or own):
            raise InputError(f"{path.name} and the parts before differ in {listing(own ^ names)}")
        if metadata.num_rows:
            rows[path] = metadata.num_rows
    if not rows:
        raise InputError(f"the folder {folder} holds no Parquet file with any rows")
    return rows


def parts_in(folder: Path) -> list[Path]:
    """The files that pyarrow would read, less any that are plainly something else."""
    found = dataset.dataset(folder, schema=pyarrow.schema([]), format="parquet").files
    paths = sorted(map(Path, found))
    return [x for x in paths if x.suffix.lower() in (".parquet", ".pq") or kind_of(x) == "parquet"]


def _opened(path: Path, dialect: Dialect | None = None) -> Sheet:
    """Folders named as `site=east` hold a column that the file itself lacks."""
    sheet = open_table(path, dialect=dialect)
    keys = dict(unquote(name).split("=", 1) for name in path.parent.parts if "=" in name)
    lacking = {k: x.replace(_NO_KEY, "") for k, x in keys.items() if k not in sheet.frame}
    return sheet._replace(frame=sheet.frame.assign(**lacking))


def _digest(reading: Reading, order: str | None, share: float, path: Path) -> pd.DataFrame:
    """That share of a part's patients, and those needed to show each label and blank once."""
    frame = _opened(path).frame
    patient = pd.factorize(column_of(frame, reading.id), use_na_sentinel=False)[0]
    kept = np.diff(np.floor(np.arange(patient.max() + 2) * min(share, 1))) > 0
    # Only rows that will be read can show a label, but a condition's own labels are in the others.
    conditions = [x for text in reading.computed for x in columns_in(frame, text)]
    for name in (x for x in conditions if matching(frame, x)):
        if (column := column_of(frame, name)).dtype.kind not in "fiu":
            kept[patient[np.flatnonzero(~column.duplicated())[: MOST_CATEGORIES + 1]]] = True
    whole, owners, wanted = frame, patient, meets_where(Draft(frame, reading, order))
    frame, patient = frame[wanted], patient[wanted]
    for name in (x for x in reading.measured if matching(frame, x)):
        column = column_of(frame, name)
        labelled = name in reading.categorical or column.dtype.kind not in "fiu"
        firsts = np.flatnonzero(~(column if labelled else column.isna()).duplicated())
        kept[patient[firsts[: MOST_CATEGORIES + 1]]] = True
    names = reading.action_columns + [reading.time] * reading.complete
    actions = pd.concat([column_of(frame, name) for name in names], axis=1)
    kept[patient[np.flatnonzero(~actions.duplicated())[: MOST_CATEGORIES + 1]]] = True
    return whole[kept[owners]]


def _stacked(digests: list[pd.DataFrame], reading: Reading) -> pd.DataFrame:
    """Parts may differ in the type of their ids, and pandas would then round them all to floats."""
    for key in map(header_key, filter(None, [reading.id, reading.cluster])):
        own = [{k: x for k, x in one.dtypes.items() if header_key(k) == key} for one in digests]
        if any(types != own[0] for types in own):
            digests = [
                x.astype(dict.fromkeys(k, object)) for x, k in zip(digests, own, strict=True)
            ]
    return pd.concat(digests, ignore_index=True)


def _name_the_fault(
    path: Path, reading: Reading, dialect: Dialect, function: RewardFunction | None
) -> None:
    try:
        assemble(_opened(path, dialect), reading, function)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from error


def _census(part: _Part) -> _Census:
    data = part.read()
    totals = {needs: data.needing_next(needs).totals for needs in (False, True)}
    return _Census(totals, _hashed(id_texts(pd.Series(data.ids))))


def _thinned(share: float, part: _Part) -> Trajectories:
    return part.read().thinned(share)


def _ids(path: Path, name: str) -> pd.Series:
    return id_texts(column_of(_opened(path).frame, name).drop_duplicates())


def _hashed(ids: pd.Series) -> NDArray[np.uint64]:
    return pd.util.hash_array(ids.to_numpy(object), categorize=False)


def _refuse_split(paths: list[Path], name: str, what: str, hashes: list[NDArray[Any]]) -> None:
    everyone = np.sort(np.concatenate(hashes))
    repeated = everyone[1:][everyone[1:] == everyone[:-1]][:10]
    homes: dict[str, Path] = {}
    for path in (
        path for path, own in zip(paths, hashes, strict=True) if np.isin(repeated, own).any()
    ):
        ids = _ids(path, name)
        for patient in ids[np.isin(_hashed(ids), repeated)]:
            if homes.setdefault(patient, path) != path:
                raise InputError(
                    f"{what} {patient} is split between {homes[patient].name} and {path.name}; "
                    f"write the parts so that each {what}'s visits are in one file"
                )


def is_folder(source: object) -> bool:
    """Whether a user's table is the path of a folder."""
    return isinstance(source, str | os.PathLike) and Path(source).is_dir()
