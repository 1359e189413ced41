"""How each heuristic is switched off, and the case that shows what it is for.

This imports nothing of the package, so that a worker can still be given an edited copy of it.
"""

from typing import NamedTuple


class Edit(NamedTuple):
    """In a file of the package, the text `old` becomes `new`."""

    file: str
    old: str
    new: str


_AUTO, _SCORE, _TREES = "features/auto/", "inference/score.py", "qlearning/trees.py"
_CANDIDATES, _REGRESSION = _AUTO + "candidates.py", _AUTO + "regression.py"
_SUPPORT = "positivity/support.py"

# The case, its number of cohorts, and the edits.
HEURISTICS: dict[str, tuple[str, int, *tuple[Edit, ...]]] = {
    "growth": ("hidden product", 10, Edit(_AUTO + "growth.py", "ROUNDS = 4", "ROUNDS = 0")),
    "starting products": (
        "weak signal, 60 patients",
        100,
        Edit(_CANDIDATES, "_FEW_VARIABLES = 8", "_FEW_VARIABLES = 0"),
    ),
    "screening": (
        "hidden product",
        40,
        Edit(_AUTO + "growth.py", "added := fit.screened(own)", "added := {}"),
    ),
    "dropping": ("diabetes value", 6, Edit(_REGRESSION, "_BELOW = -2.0", "_BELOW = -np.inf")),
    "jumps": ("corner", 10, Edit(_AUTO + "growth.py", "jump or {", "{")),
    "second view": (
        "corner",
        10,
        Edit(_AUTO + "jumps.py", "if region.compares:\n        views", "if False:\n        views"),
    ),
    "placing edges": ("corner", 30, Edit(_AUTO + "boxes.py", "int(gains.argmax())", "edge.cut")),
    "shared effects": (
        "five doses",
        10,
        Edit(_REGRESSION, "len(self.region.sharings) < 2", "True"),
    ),
    "small categories": (
        "small category",
        60,
        Edit(_CANDIDATES, "_CATEGORIES = 0.03", "_CATEGORIES = 0"),
    ),
    "long scales": ("long scale", 40, Edit(_CANDIDATES, "_LONG_SCALE = 5", "_LONG_SCALE = 99")),
    "usual range": (
        "wild values",
        20,
        Edit(_AUTO + "variables.py", "0.5 * (high - low) or np.inf", "np.inf"),
    ),
    "dispersion": (
        "lasting differences",
        30,
        Edit(_AUTO + "evidence.py", "return max(float(", "return 1.0 or max(float("),
    ),
    "lasting columns": (
        "lasting columns",
        16,
        Edit(_AUTO + "screening.py", "1 + excess *", "1 + 0 *"),
    ),
    "double selection": (
        "inert flags",
        6,
        Edit("qlearning/features.py", "confounders_in(data)", "()"),
    ),
    "pooled evidence": (
        "inert flags",
        6,
        Edit(_AUTO + "evidence.py", "np.asarray(real - unreal)", "log_odds"),
    ),
    "contest": (
        "high order",
        16,
        Edit("qlearning/automatic.py", "contest(data, targets, errors, folds, unfinished) or ", ""),
    ),
    "second contest": (
        "high order",
        16,
        Edit("qlearning/contest.py", "(FULL, DETAILED):", "(FULL,):"),
        Edit("qlearning/contest.py", "unfinished or ", ""),
    ),
    "pilot": (
        "sepsis, random, 10,000, unaided",
        4,
        Edit("qlearning/automatic.py", "pilot or ", ""),
    ),
    "early stopping": (
        "sepsis, random, 10,000, unaided",
        4,
        Edit(_TREES, "_SLACK = 0.15", "_SLACK = 0"),
    ),
    "detailed forests": ("sharp pattern", 10, Edit(_TREES, "_LEAD = 0.9", "_LEAD = 0")),
    "principal axes": ("CartPole", 8, Edit(_TREES, "slanted=True", "slanted=False")),
    "slope": (
        "sepsis, random, 1,000, unaided",
        6,
        Edit(_TREES, "_STEEPEST = 3.0", "_STEEPEST = 1.0"),
    ),
    "slope's range": (
        "sepsis, random, 1,000, unaided",
        6,
        Edit(_TREES, "np.flatnonzero(possible).max(initial=0)", "-1"),
    ),
    "boundaries": (
        "sepsis, random, 1,000",
        6,
        Edit("qlearning/proposal.py", "_INTRICATE = 5", "_INTRICATE = 999"),
    ),
    "simulated detail": (
        "sepsis, random, 1,000",
        6,
        Edit("inference/uncertainty.py", "PROPOSAL = 0.4", "PROPOSAL = 1"),
    ),
    "avoided actions": ("contraindication", 20, Edit(_SUPPORT, "_AVOIDED = 0.2", "_AVOIDED = 0")),
    "holes": (
        "hole in categories",
        10,
        Edit("positivity/holes.py", "_SHORTFALL = 0.2", "_SHORTFALL = 0"),
    ),
    "tails": (
        "long tail",
        30,
        Edit("positivity/ranges.py", "_merged(reach))", "_merged(edges))"),
    ),
    "counting visits": (
        "few patients",
        100,
        Edit(_SUPPORT, "_FEW_PATIENTS = 30", "_FEW_PATIENTS = 0"),
    ),
    "extreme outcomes": (
        "lucky stray",
        80,
        Edit("positivity/shortlist.py", "_EXTREMES = 1.5", "_EXTREMES = 0"),
    ),
    "light penalty": (
        "weak modifier",
        60,
        Edit(_AUTO + "assembly.py", "0.007, 0.001", "0, 0"),
    ),
    "resolution": (
        "wedge",
        10,
        Edit("inference/uncertainty.py", "moves_for(model, sample, residuals)", "[]"),
    ),
    "boosted nuisance": (
        "chequerboard",
        12,
        Edit("nuisance/boosting.py", "if lightgbm_problem() or", "if True or"),
    ),
    "undersmoothing": ("inert curves", 6, Edit(_SCORE, "_Q_SHRINKAGE = 0.2", "_Q_SHRINKAGE = 1")),
    "fixed starts": ("population", 30, Edit(_SCORE, "= 0.02, 0.1", "= 0.02, 0.02")),
    "fold variance": (
        "tied actions",
        20,
        Edit("inference/cross_fit.py", "if self.relearns:", "if False:"),
    ),
    "polishing": (
        "window, short",
        30,
        Edit("policies/policy_tree.py", "search.polished(tree, rows)", "tree"),
    ),
}
