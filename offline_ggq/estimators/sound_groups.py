"""Checks that a loaded short rule puts every state in exactly one group."""

from offline_ggq.data.schema import Schema
from offline_ggq.estimators.fitted import Shortened
from offline_ggq.model.short_rule import Path, Question


def check_groups(fit: Shortened) -> None:
    groups = fit.model.groups
    for path, action in groups:
        if action >= len(fit.schema.actions):
            raise ValueError("a group of the short rule has an action that the model lacks")
        if not all(_can_be_asked(question, fit.schema) for question, _ in path):
            raise ValueError("a question of the short rule does not suit its column")
    most, columns, costs = fit.limits
    if len(groups) > most:
        raise ValueError("the short rule has more groups than it allows")
    asked = {question.position for path, _ in groups for question, _ in path}
    if columns is not None and not asked <= {*columns} <= {*range(len(fit.schema.state_names))}:
        raise ValueError("the short rule's columns do not suit its questions or its state")
    if costs is not None and len(costs) != len(fit.schema.actions):
        raise ValueError("the short rule does not have one cost for each action")
    if not _form_a_tree([group.path for group in groups]):
        raise ValueError("the groups of the short rule overlap or leave a gap")


def _form_a_tree(paths: list[Path]) -> bool:
    """Whether they all start with one question, and each of its answers leads to a tree again."""
    if not paths or not all(paths):
        return len(paths) == 1
    return all(path[0][0] == paths[0][0][0] for path in paths) and all(
        _form_a_tree([path[1:] for path in paths if path[0][1] == answer])
        for answer in (False, True)
    )


def _can_be_asked(question: Question, schema: Schema) -> bool:
    kind, position, value, members, logged = question
    if kind == "feasible":
        return position < len(schema.actions)
    if position >= len(schema.state_names):
        return False
    if (name := schema.state_names[position]) not in schema.levels:
        return kind in ("above", "is") and not members
    labels = schema.levels[name]
    codes = range(len(labels))
    if not all(x in codes for x in logged):
        return False
    if kind == "among":
        return bool(members) and all(x in codes for x in members)
    if kind == "after" and value in codes and name in schema.orders:
        # The sentence shows the value, and the answer comes from the members.
        ranks = [*map(schema.orders[name].index, labels)]
        return [*members] == [x for x in codes if ranks[x] > ranks[int(value)]]
    return kind == "is" and value in codes and not members
