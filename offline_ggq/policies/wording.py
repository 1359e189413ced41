"""The conditions of a short rule, and the values of columns, in words."""

from collections.abc import Collection, Sequence

from offline_ggq.data.schema import Schema
from offline_ggq.policies.questions import Path, Question
from offline_ggq.reading.doses import upper_end


def conditions(path: Path, schema: Schema, actions: Sequence[str]) -> dict[str, str]:
    """By what is asked about, the answers that lead to a group. `actions` are the names to show."""
    found = {}
    for is_action, position in dict.fromkeys((x.kind == "feasible", x.position) for x, _ in path):
        own = [
            (x, y) for x, y in path if (x.kind == "feasible", x.position) == (is_action, position)
        ]
        yes, no = ([x for x, answer in own if answer == side] for side in (True, False))
        if is_action:
            found[actions[position]] = "feasible" if yes else "not feasible"
        else:
            words = _range if own[0][0].kind in ("above", "after") else _labels
            found[schema.state_names[position]] = words(yes, no, schema)
    return found


def joined(answers: dict[str, str]) -> str:
    """What follows "Where" in a sentence."""
    return ", and ".join(f"{name} is {x}" for name, x in answers.items()) or "there is a choice"


def flag_words(labels: Collection[object]) -> dict[object, str]:
    """The words for the two values of a flag. It is empty for anything else."""
    return {0: "no", 1: "yes"} if {*labels} == {0, 1} else {}


def value_words(schema: Schema, column: int, value: float, logged: Collection[float] = ()) -> str:
    """`logged` are all the values that a column of numbers has, if those are known."""
    if (labels := schema.levels.get(schema.state_names[column])) is not None:
        return flag_words(labels).get(label := labels[int(value)], str(label))
    return flag_words(logged).get(value, repr(float(value)).removesuffix(".0"))


def _range(yes: list[Question], no: list[Question], schema: Schema) -> str:
    def height(question: Question) -> float:
        return question.value if question.kind == "above" else -len(question.members)

    limits = {"above": max(yes, key=height)} if yes else {}
    limits |= {"at most": min(no, key=height)} if no else {}
    if len(left := _values_left(yes, no)) == 1:
        first = (yes or no)[0]
        return value_words(schema, first.position, left[0], first.logged)
    return " and ".join(f"{side} {_limit(x, schema)}" for side, x in limits.items())


def _limit(question: Question, schema: Schema) -> str:
    """A band of doses ends at a number, which reads better than the band's name."""
    words, reading = value_words(schema, question.position, question.value), schema.reading
    origin = reading.lagged.get(schema.state_names[question.position]) if reading else None
    is_band = reading is not None and origin is not None and origin[0] in reading.action_bins
    return (upper_end(words) if is_band else None) or words


def _labels(yes: list[Question], no: list[Question], schema: Schema) -> str:
    first = (yes or no)[0]
    allowed, barred = ([{*(x.members or [x.value])} for x in side] for side in (yes, no))
    values, is_positive = set().union(*barred), bool(yes)
    if yes:
        values = set.intersection(*allowed) - values
    elif 0 < len(left := _values_left(yes, no)) <= max(len(values), 2):
        values, is_positive = {*left}, True
    names = [value_words(schema, first.position, x, first.logged) for x in sorted(values)]
    if is_positive:
        return " or ".join(names)
    return f"not {names[0]}" if len(names) == 1 else f"neither {' nor '.join(names)}"


def _values_left(yes: list[Question], no: list[Question]) -> list[float]:
    """Those of the logged values that give these answers."""
    return [
        value
        for value in (yes or no)[0].logged
        if all(x.holds_for(value) for x in yes) and not any(x.holds_for(value) for x in no)
    ]
