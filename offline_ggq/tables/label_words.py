"""What the words of a value label say: that there is no answer, or yes, or no."""

import re

from offline_ggq.tables.headers import folded

YES_OR_NO = {"true": 1, "yes": 1, "y": 1, "t": 1, "false": 0, "no": 0, "n": 0, "f": 0}
_NO_ANSWER = re.compile(
    r"((system|user|data|value)[ -])?missing( data| value| information| response)?|unknown"
    r"|refused|refusal|(refused|declined?|prefers? not) to (answer|say|respond)"
    r"|no (answer|data|information)|(do ?n.?t|does ?n.?t) know|dk|na|inapplicable|unanswered"
    r"|not (applicable|asked|answered|ascertained|assessed|available|collected|documented|known"
    r"|measured|recorded|reported|stated)"
)
# These may well be answers, as when health has declined or a tumour shows no response.
_PERHAPS_NO_ANSWER = re.compile(r"declined|skip(ped)?|no response|not done")
_JOINTS = re.compile(r"[/,;:()\[\]]|\s[-\u2013]\s|\b(?:or|and)\b")
_OWN_CODE = re.compile(r"^[(\[]?-?\d+(\s*[-.:=)\]]\s*|\s+)(?=[^\W\d])|\s*\(-?\d+\)$")


def means_no_answer(label: str, *, set_apart: bool = False) -> bool:
    """Whether every part says so, as in "Unknown or not reported" but not in "Missing teeth".

    `set_apart` says that the label's code is one of those that are kept for missing values.
    """
    text = re.sub(r"\bn[/.]a\b", "na", _without_code(label))
    parts = [part for x in _JOINTS.split(text) if (part := x.strip(" .*?<>_-"))]
    plain = [bool(_NO_ANSWER.fullmatch(x)) for x in parts]
    rest = [x for x, is_plain in zip(parts, plain, strict=True) if not is_plain]
    if not all(map(_PERHAPS_NO_ANSWER.fullmatch, rest)):
        return False
    return any(plain) or (set_apart and bool(rest))


def word_of(label: str) -> str:
    """The label without letter case, a final stop, or its own code, as in "1. Yes"."""
    return _without_code(label).rstrip(".")


def _without_code(label: str) -> str:
    return _OWN_CODE.sub("", folded(label))
