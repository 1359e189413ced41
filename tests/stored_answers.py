"""What each stored sample answers, and the record of what it must go on answering.

`samples/kinds` has a file of every kind from the commit that released each format. The trees were
grown small, and the kinds that held-out patients seldom choose were forced.

As a script this checks every sample, or those that are named, and records any that is new.
"""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import offline_ggq as ggq

FOLDER = Path(__file__).parent / "samples"
SAMPLES = {
    path.stem + "-three-drugs" * (path.parent == FOLDER and "model" in path.stem): path
    for path in sorted([*FOLDER.glob("*.json"), *FOLDER.glob("kinds/*.json")])
}
CLINIC = {"id": "id", "time": "t", "action": "drug", "reward": "y"}
DIABETES = {"id": "patient", "time": "visit"} | {x: x for x in ("action", "reward", "terminal")}


def custom_features(states, actions):
    x, low = states["x"].to_numpy(float), np.asarray(actions == "low", float)
    return pd.DataFrame({"one": 1.0, "x": x, "low": low, "low x": low * x})


def load(name, path=None):
    features = custom_features if "custom" in name else None
    return ggq.load(path or SAMPLES[name], features=features)


@cache
def visits(name):
    """A table, its transitions, and the two actions to compare."""
    table = pd.read_csv(FOLDER / "tables" / f"{name}.csv")
    if name == "diabetes":
        state = ["nat", "discontinued", "a1c", "bp", "weight"]
        return table, ggq.read_visits(table, **DIABETES, state=state), ("augment", "continue")
    lags = {"lags": ["z"], "missing": "indicator"} if "z" in table else {}
    state = [x for x in ("x", "z", "site") if x in table]
    return table, ggq.read_visits(table, **CLINIC, state=state, **lags), ("low", "none")


def model_answers(name, fit):
    source = "diabetes" if "paper" in name else "three-drugs" if "three" in name else "one-drug"
    table, data, actions = visits(source)
    advice, q = fit.recommend(table), fit.q_values(table)[[*actions]]
    usable = advice["supported"] & q.notna().all(axis=1)
    answers = {"kind": fit.kind, "actions": advice["action"].value_counts().sort_index().to_dict()}
    if isinstance(fit, ggq.GGQResult):
        contrasts = fit.contrast(table, *actions)
        usable &= contrasts["supported"]
        average = fit.average_contrast(table[usable], *actions)
        answers |= {
            "verdicts": advice["verdict"].value_counts().sort_index().to_dict(),
            "margins": advice.loc[usable, ["margin", "lower", "upper"]].mean().tolist(),
            "intervals": contrasts.loc[usable, ["lower", "upper"]][:4].to_numpy().ravel().tolist(),
            "average": [average.estimate, average.se, average.lower],
            "short rule": repr(fit.simplify(3, data=data)).splitlines(),
        }
        if "-v1-" not in name:
            policy = fit.with_fallback().aligned_to(data.state_names, fit.action_labels)
            masks = np.ones((len(data), len(fit.action_labels)))
            answers["fallback"] = policy.probabilities(data.states, masks).mean(axis=0).tolist()
    if isinstance(fit, ggq.ShortRule):
        answers["short rule"] = repr(fit).splitlines()
    q = q[usable].to_numpy()
    return answers | {"usable rows": len(q), "q": [*q[:4].ravel(), *q.mean(axis=0)]}


def simulator_answers(simulator):
    log = ggq.collect(simulator.env(), simulator.practice, patients=200, seed=0)
    return {
        "first states": log.states[:3].ravel().tolist(),
        "mean state": log.states.mean(axis=0).tolist(),
        "mean reward": log.rewards.mean(),
        "actions": np.bincount(log.actions).tolist(),
        "ends": int(log.terminal.sum()),
    }


def answers_of(name, path=None):
    with warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
        loaded = load(name, path)
        return simulator_answers(loaded) if "simulator" in name else model_answers(name, loaded)


def record_of(name):
    return FOLDER / "answers" / f"{name}.json"


def changed_answers(name, path=None):
    """The headings under which a sample, or a file in its place, departs from the record."""
    answers, pinned = answers_of(name, path), json.loads(record_of(name).read_text())
    return {key for key in pinned | answers if not _agree(answers.get(key), pinned.get(key))}


def _agree(answer, pinned):
    if np.asarray(pinned).dtype.kind != "f":
        return answer == pinned
    return np.shape(answer) == np.shape(pinned) and np.allclose(answer, pinned, 1e-7, 1e-10)


if __name__ == "__main__":
    names = sys.argv[1:] or [*SAMPLES]
    for name in names:
        if not record_of(name).exists():
            # No NaN can go on record, since it would pin nothing.
            record_of(name).write_text(json.dumps(answers_of(name), allow_nan=False) + "\n")
    if changed := {name: keys for name in names if (keys := changed_answers(name))}:
        sys.exit(f"Answers have changed: {changed}")
    print(f"{len(names)} samples give their pinned answers.")
