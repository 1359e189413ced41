"""The keys that a model file must have, and the type and range of each value."""

import json
from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    Strict,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from offline_ggq.data.options import Reading
from offline_ggq.tables.columns import Label

_Index = NonNegativeInt
_Chance = Annotated[float, Field(ge=0, le=1)]
_Freedom = Annotated[float, Field(ge=1)]
_Packed = str
_Expression = list[Any]
# JSON has a list where a tuple was saved.
_AS_LIST = Strict(False)
_Question = Annotated[
    tuple[
        Literal["above", "is", "among", "after", "feasible"],
        _Index,
        float,
        list[_Index],
        list[float],
    ],
    _AS_LIST,
]
_Group = Annotated[tuple[list[Annotated[tuple[_Question, bool], _AS_LIST]], _Index], _AS_LIST]

# The reading options that each format added. Any other came with `_LATEST_OPTIONS`.
_OPTIONS = {
    2: "id time action reward state terminal available reference categorical probability interval "
    "gaps reward_at terminal_reward burn_in lags missing blanks fills feasibility",
    3: "last_row probability_of",
    4: "where stop infeasible action_bins complete weight mean_weight cluster",
}
_OPTION_SINCE = {name: version for version, names in _OPTIONS.items() for name in names.split()}
_LATEST_OPTIONS = 8
# The options are stored as they were given, such as 1 for True.
_READING: TypeAdapter[Reading | None] = TypeAdapter(
    Reading | None, config=ConfigDict(coerce_numbers_to_str=True)
)


def check_layout(document: dict[str, Any]) -> None:
    """For an upgraded document. The error names the first key that is wrong."""
    try:
        found = _Document.model_validate(document, context=document["version"])
        if found.estimator == "ggq" and found.short is None:
            _Errors.model_validate(document, context=document["version"])
    except ValidationError as error:
        first = error.errors()[0]
        reason = "it is missing" if first["type"] == "missing" else first["msg"]
        place = ".".join(map(str, first["loc"]))
        raise ValueError(
            f"{place}: " * bool(place) + reason.removeprefix("Value error, ")
        ) from None
    try:
        # This reaches the parts that have no type of their own, such as expressions.
        json.dumps(document, allow_nan=False)
    except ValueError:
        raise ValueError("it has a number that is not finite") from None


def _since(version: int) -> Any:
    """A key that earlier formats lack."""
    return Field(None, json_schema_extra={"since": version})


class _Part(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="after")
    def _has_the_keys_of_its_version(self, info: ValidationInfo) -> Self:
        version: Any = info.context
        for name, field in type(self).model_fields.items():
            marks: Any = field.json_schema_extra
            if marks and version >= marks["since"] and name not in self.model_fields_set:
                raise ValueError(f"{name!r} is missing")
        return self


class _Space(_Part):
    shape: list[_Index] | None = None
    dtype: Annotated[str, Field(pattern=r"^(bool|(u?int|float)\d+)$")] | None = None
    by_name: "dict[str, _Space] | None" = Field(None, alias="dict")
    in_order: "list[_Space] | None" = Field(None, alias="tuple")

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        given = {name for name, value in self if value is not None}
        if given not in ({"shape", "dtype"}, {"by_name"}, {"in_order"}):
            raise ValueError("it is no shape of an observation")
        return self


class _Schema(_Part):
    state_names: list[str]
    actions: list[Label | list[Label]]
    levels: dict[str, Annotated[list[Label], Field(min_length=1)]]
    action_name: str
    reference: _Index
    available: str | None
    reading: dict[str, Any] | None = _since(2)
    action_columns: list[str] = _since(4)
    orders: dict[str, list[Label]] = _since(4)
    stage_column: _Index = _since(4)
    stage_actions: list[Annotated[tuple[float, list[_Index]], _AS_LIST]] = _since(4)
    layout: _Space | None = _since(4)

    @field_validator("reading")
    @classmethod
    def _has_every_option(cls, options: Any, info: ValidationInfo) -> Any:
        version: Any = info.context
        names = [
            x.name for x in fields(Reading) if _OPTION_SINCE.get(x.name, _LATEST_OPTIONS) <= version
        ]
        if options is not None and (lacking := [x for x in names if x not in options]):
            raise ValueError(f"{lacking[0]!r} is missing")
        _READING.validate_python(options)
        return options


class _Record(_Part):
    kind: Literal["smooth", "trees", "simulated", "tabular", "formula", "paper", "custom"]
    features: str
    solver: str
    iterations: NonNegativeInt
    converged: bool
    patients: PositiveInt
    accounting: Annotated[dict[str, NonNegativeInt], Field(min_length=1)]
    warnings: list[str]
    reward_spread: NonNegativeFloat | None = _since(2)
    notes: list[str] = _since(2)
    settings: dict[str, Any] = _since(3)
    disclosures: list[str]
    cautions: dict[str, str] = _since(7)


class _Cells(_Part):
    expressions: list[_Expression]
    levels: list[list[float]]
    strict: bool


class _Indicator(_Cells):
    kind: Literal["indicator"]


class _Values(_Part):
    kind: Literal["values"]
    expressions: Annotated[list[_Expression], Field(min_length=1)]


class _Spline(_Part):
    kind: Literal["spline"]
    expressions: Annotated[list[_Expression], Field(min_length=1, max_length=1)]
    knots: Annotated[list[float], Field(min_length=2)]
    degree: NonNegativeInt


class _Forests(_Part):
    kind: Literal["forests"]
    expressions: list[_Expression]
    roots: list[list[_Index]]
    inputs: list[Annotated[int, Field(ge=-1)]]
    numbers: list[float]
    rights: list[_Index]


class _Ramps(_Part):
    kind: Literal["ramps"]
    expressions: list[_Expression]
    products: list[list[Annotated[tuple[_Index, float, float], _AS_LIST]]]
    coefficients: list[float]


class _Term(_Part):
    factors: list[_Index]
    names: list[str | None]


class _Block(_Part):
    gate: _Index | None
    terms: list[_Term]


class _Blocks(_Part):
    kind: Literal["blocks"]
    factors: list[
        Annotated[_Values | _Spline | _Indicator | _Forests | _Ramps, Field(discriminator="kind")]
    ]
    blocks: list[_Block]


class _Custom(_Part):
    kind: Literal["custom"]
    names: list[str]


class _Span(_Part):
    scale: list[NonNegativeFloat]
    blind: _Packed


class _Requirement(_Part):
    cells: _Cells
    reason: Annotated[str, Field(min_length=1)]
    forced: bool = _since(2)
    kind: Literal["few", "tail", "hole", "foreign"] = _since(3)


class _Propensity(_Part):
    basis: _Blocks
    theta: list[float]
    choices: PositiveInt
    shares: list[_Chance] = _since(3)


class _Caution(_Part):
    noise: NonNegativeFloat
    extreme: NonNegativeFloat
    by_visits: list[_Requirement]


class _Covariance(_Part):
    method: Literal["corrected", "plain", "bootstrap", "halves"]
    greedy: list[_Index] = []


class _Sampling(_Part):
    theta: list[float]
    triangle: _Packed


class _Move(_Part):
    column: _Index
    places: Annotated[list[float], Field(min_length=2)]
    effects: list[list[float]]
    step: NonNegativeFloat
    weight: NonNegativeFloat


class _Averages(_Part):
    sieve: _Blocks
    unseen: NonNegativeFloat
    freedom: _Freedom


class _Short(_Part):
    most: PositiveInt
    columns: Annotated[list[_Index], Field(min_length=1)] | None
    costs: list[float] | None
    groups: list[_Group]


class _Errors(_Part):
    objective: float | None
    covariance: _Covariance
    any_gain: _Chance = _since(3)
    units: PositiveInt = _since(4)
    freedom: _Freedom | None = _since(5)
    moves: list[_Move] = _since(5)
    sampling: _Sampling | None = None
    averages: _Averages | None = None


class _Document(_Part):
    estimator: Literal["ggq", "value iteration"]
    gamma: _Chance
    names: _Schema = Field(alias="schema")
    record: _Record
    basis: Annotated[_Blocks | _Custom, Field(discriminator="kind")]
    theta: list[float]
    span: _Span
    support: Annotated[list[_Requirement], Field(min_length=1)]
    propensity: _Propensity | None = None
    caution: _Caution | None = None
    short: _Short | None = None
