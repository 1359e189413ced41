"""A cohort in a folder of Parquet files, read one file at a time."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import compress
from operator import add
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow
from numpy.typing import NDArray
from pyarrow import ArrowException, dataset, parquet

from offline_ggq.base.arrays import Ints
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.parallel import Workers, counted
from offline_ggq.data.options import NO_ID, NO_TIME, Reading
from offline_ggq.data.schema import Schema
from offline_ggq.data.totals import Counted, Totals
from offline_ggq.data.trajectories import Trajectories, Weigher, joined
from offline_ggq.reading.assembly import MOST_CATEGORIES, assemble
from offline_ggq.reading.draft import Draft, RewardFunction
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.records import meets_where
from offline_ggq.reading.timing import id_texts
from offline_ggq.tables.headers import column_of, columns_among, header_key, matching
from offline_ggq.tables.opening import Dialect, Sheet, kind_of, open_table

# Enough rows to settle the interval and the stand-ins for blanks.
_ROWS_IN_A_DIGEST = 200_000
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True, eq=False)
class _Part:
    """One file, and how to read it. `totals` are keyed by the need for a next state."""

    path: Path
    reading: Reading
    dialect: Dialect
    function: RewardFunction | None
    # Without one, the part is read in its own labels.
    schema: Schema | None = None
    totals: dict[bool, Totals] = field(default_factory=dict)
    needs_next: bool = True
    weigher: Weigher | None = None
    gamma: float = 0.0

    @property
    def cluster_count(self) -> int:
        return self.totals[self.needs_next].clusters

    def read(self) -> Trajectories:
        try:
            sheet = _opened(self.path, self.dialect)
            data = assemble(sheet, self.reading, self.function, schema=self.schema)
        except InputError as error:
            raise InputError(f"{self.path.name}: {error}") from error
        return data.replace(needs_next=self.needs_next, weigher=self.weigher).accruing(self.gamma)

    def chunks(self) -> Iterator[Trajectories]:
        for piece in self.read().pieces():
            yield from piece.chunks()

    def thinned(self, share: float) -> Trajectories:
        return self.read().thinned(share)

    def census(self) -> tuple[Self, NDArray[np.uint64]]:
        """The part with its totals, and its ids, hashed."""
        data = self.read()
        totals = {needs: data.needing_next(needs).totals for needs in (False, True)}
        return replace(self, totals=totals), _hashed(id_texts(pd.Series(data.ids)))


class StoredCohort(Counted):
    """A `Cohort` whose patients stay on disk."""

    def __init__(self, parts: Sequence[_Part], enrolled: int, like: Counted) -> None:
        self._parts, self.enrolled = parts, enrolled
        self.schema, self.source = like.schema, like.source
        self.needs_next, self.weigher = parts[0].needs_next, parts[0].weigher

    @property
    def totals(self) -> Totals:
        total: Totals = reduce(add, (part.totals[self.needs_next] for part in self._parts))
        return total

    def needing_next(self, needs_next: bool) -> Self:
        is_same = needs_next == self.needs_next
        return self if is_same else self._with(needs_next=needs_next, weigher=None)

    def accruing(self, gamma: float) -> Self:
        return self._with(gamma=gamma)

    def weighed_by(self, weigher: Weigher) -> Self:
        return self._with(weigher=weigher)

    def pieces(self) -> list[_Part]:
        return [part for part in self._parts if part.cluster_count]

    def sample(self, most: int, workers: Workers | None = None) -> Trajectories:
        thin = partial(_Part.thinned, share=self.share_for(most))
        return joined([x for x in (workers or Workers()).map(thin, self._parts) if x.enrolled])

    def _with(self, **changes: Any) -> Self:
        return type(self)([replace(x, **changes) for x in self._parts], self.enrolled, self)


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
        _refuse_split([*rows], reading.id, "patient")
        for path in rows:
            _Part(path, reading, dialect, function).read()
        raise
    schema = digest.schema
    unread = [_Part(path, schema.reading or reading, dialect, function, schema) for path in rows]
    census = workers.map(_Part.census, unread)
    parts, ids = zip(*counted(census, "Counting parts", len(rows)), strict=True)
    _refuse_split([*rows], reading.id, "patient", ids)
    if reading.cluster is not None:
        _refuse_split([*rows], reading.cluster, "cluster")
    return StoredCohort(parts, sum(map(len, ids)), digest), digest


def _rows_by_file(folder: Path) -> dict[Path, int]:
    rows, names = {}, None
    for path in parts_in(folder.resolve()):
        try:
            metadata = parquet.read_metadata(path)
        except (ArrowException, OSError) as error:
            raise InputError(f"cannot read {path}: {error}") from error
        keys = {header_key(x) for x in metadata.schema.names if not x.startswith("__index")}
        if keys != (names := names or keys):
            raise InputError(f"{path.name} and the parts before differ in {listing(keys ^ names)}")
        if metadata.num_rows:
            rows[path] = metadata.num_rows
    if not rows:
        raise InputError(f"the folder {folder} holds no Parquet file with any rows")
    return rows


def parts_in(folder: Path) -> list[Path]:
    """The files that pyarrow would read, less any that are plainly something else."""
    files = dataset.dataset(folder, schema=pyarrow.schema([]), format="parquet").files
    paths = sorted(map(Path, files))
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

    def keep_each_kind(cells: pd.Series | pd.DataFrame, owners: Ints) -> None:
        kept[owners[np.flatnonzero(~cells.duplicated())[: MOST_CATEGORIES + 1]]] = True

    # Only rows that will be read can show a label, but a condition's own labels are in the others.
    for column in columns_among(frame, [x for y in reading.computed for x in columns_in(frame, y)]):
        if column.dtype.kind not in "fiu":
            keep_each_kind(column, patient)
    wanted = meets_where(Draft(frame, reading, order))
    for name in (x for x in reading.measured if matching(frame, x)):
        column = column_of(frame, name)[wanted]
        labelled = name in reading.categorical or column.dtype.kind not in "fiu"
        keep_each_kind(column if labelled else column.isna(), patient[wanted])
    names = reading.action_columns + [reading.time] * reading.complete
    keep_each_kind(pd.concat([column_of(frame, x) for x in names], axis=1)[wanted], patient[wanted])
    return frame[kept[patient]]


def _stacked(digests: list[pd.DataFrame], reading: Reading) -> pd.DataFrame:
    """Parts may differ in the type of their ids, and pandas would then round them all to floats."""
    for key in map(header_key, filter(None, [reading.id, reading.cluster])):
        types = [{k: x for k, x in one.dtypes.items() if header_key(k) == key} for one in digests]
        if any(x != types[0] for x in types):
            pairs = zip(digests, types, strict=True)
            digests = [digest.astype(dict.fromkeys(names, object)) for digest, names in pairs]
    return pd.concat(digests, ignore_index=True)


def _ids(path: Path, name: str) -> pd.Series:
    return id_texts(column_of(_opened(path).frame, name).drop_duplicates())


def _hashed(ids: pd.Series) -> NDArray[np.uint64]:
    return pd.util.hash_array(ids.to_numpy(object), categorize=False)


def _refuse_split(paths: list[Path], name: str, what: str, hashes: Sequence[Any] = ()) -> None:
    """Each value of that column must be in one file. The `hashes` of each file's may be known."""
    hashes = hashes or [_hashed(_ids(path, name)) for path in paths]
    everyone = np.sort(np.concatenate(hashes))
    repeated = everyone[1:][everyone[1:] == everyone[:-1]][:10]
    homes: dict[str, Path] = {}
    for path in compress(paths, [np.isin(repeated, x).any() for x in hashes]):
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
