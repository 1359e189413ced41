"""The paragraph of methods. Each sentence is there only if that step was run."""

from offline_ggq.base.version import __version__
from offline_ggq.features.boosting import lightgbm_problem
from offline_ggq.inference.starts import STARTS
from offline_ggq.nuisance.censoring import dropout_of
from offline_ggq.report.analysis import Analysis

_REFERENCES = {
    "Austin and Stuart, 2015": "Statistics in Medicine 34:3661",
    "Bruns-Smith and Zhou, 2023": "arXiv:2302.00662",
    "Chernozhukov and others, 2018": "Econometrics Journal 21:C1",
    "Ernst, Geurts and Wehenkel, 2005": "Journal of Machine Learning Research 6:503",
    "Ertefaie, 2014": "arXiv:1406.0764",
    "Kallus and Uehara, 2020": "Journal of Machine Learning Research 21:167",
    "Kallus and Uehara, 2022": "Operations Research 70:3282",
    "Maei and others, 2010": "Proceedings of the 27th International Conference on Machine Learning",
    "Robins and Finkelstein, 2000": "Biometrics 56:779",
    "Tan, 2006": "Journal of the American Statistical Association 101:1619",
    "Westfall and Young, 1993": "Resampling-Based Multiple Testing, Wiley",
    "Zhou, Athey and Wager, 2023": "Operations Research 71:148",
}
_GGQ = "greedy gradient Q-learning (Maei and others, 2010; Ertefaie, 2014)"
_HOW = {
    "smooth": f"{_GGQ}, with penalised smooth terms that were chosen from the data",
    "simulated": f"{_GGQ}, with the Q function of a simulator learned from the same visits",
    "tabular": f"{_GGQ}, with a parameter for each cell of states and each action",
    "formula": f"{_GGQ}, with the terms of a formula",
    "paper": f"{_GGQ}, with that paper's radial features",
    "custom": f"{_GGQ}, with features that the analyst supplied",
    "trees": "fitted Q iteration (Ernst, Geurts and Wehenkel, 2005) with boosted trees",
}


def methods_of(found: Analysis) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    sentences = [*_learning(found), *_judging(found), *_further(found)]
    text = " ".join([*sentences, f"The analysis used offline-ggq {__version__}."])
    return text, [f"{name}. {place}." for name, place in _REFERENCES.items() if name in text]


def _learning(found: Analysis) -> list[str]:
    fit, data = found.fit, found.data
    record, schema = fit.record, fit.schema
    used, people = next(iter(record.accounting.values())), (data.uncut or data).totals.patients
    formula = record.settings.get("features") if record.kind == "formula" else None
    aim = (
        f"the expected sum of rewards, with a discount of {fit.gamma:g} for each step"
        if fit.gamma
        else "the expected reward of a single visit"
    )
    sentences = [
        f"We analysed {used:,} visits of {record.patients:,} "
        f"patient{'s' * (record.patients != 1)}. The state held {', '.join(schema.state_names)}.",
        f"The rule was learned to maximise {aim}, by {_HOW[record.kind]}"
        + (f" ({formula})." if formula else "."),
    ]
    if record.kind == "smooth" and "simulated Q" in fit.q_function.basis.names:
        sentences.append(
            "They correct the Q function of a simulator, learned from the same visits."
        )
    if record.settings.get("cautious"):
        sentences.append("An action that few similar patients took needed a clear lead.")
    if data.weigher is not None and data.totals.deaths and data.totals.incomplete:
        sentences.append(
            "Inverse probability of censoring weights made up for incomplete rows (Robins and "
            "Finkelstein, 2000)."
        )
    if dropout_of(data) is not None:
        sentences.append("Dropout went with the reward, and further weights made up for that.")
    if data.visits.sampling is not None:
        sentences.append("Estimates use the table's own weights.")
    if people < record.patients:
        sentences.append(f"All that follows used a random {people:,} of the patients.")
    return sentences


def _judging(found: Analysis) -> list[str]:
    if found.value is None:
        return []
    data, limits, sentences = found.data, found.request.limits, []
    unit = "patient" if data.visits.cluster is None else "cluster"
    unit = unit if data.uncut is None else "stretch of time"
    if "rule" in found.tables:
        names = [data.state_names[j] for j in limits.columns or ()]
        sentences.append(
            f"The short rule is a policy tree (Zhou, Athey and Wager, 2023) with at most "
            f"{limits.groups} group{'s' * (limits.groups > 1)}"
            + f", limited to {', '.join(names)}" * bool(names)
            + ", chosen to lose the least of the fitted Q"
            + (" after a cost for each action." if limits.costs else ".")
        )
    trees = (
        "" if lightgbm_problem() else ", and boosted trees where held-out patients favoured them"
    )
    return [
        *sentences,
        f"Values were averaged over {STARTS[found.value.start]}, and estimated with a doubly "
        f"robust score (Kallus and Uehara, 2022) and {found.request.folds}-fold cross-fitting "
        "(Chernozhukov and others, 2018). Each learned rule was learned again without the fold "
        "that scored it.",
        "Propensities were those that the table records."
        if data.records_chances
        else f"Propensities came from a multinomial logit with terms chosen from the data{trees}.",
        f"Intervals are 95% t intervals, with each {unit} as an independent unit.",
    ]


def _further(found: Analysis) -> list[str]:
    steps = {
        "rule": "The effect in each group is the mean of the same score there, with the full rule "
        "from the next visit on; its interval does not allow for the choice of the groups.",
        "curves": "Curves came from the score's form for a finite horizon (Kallus and Uehara, "
        "2020), with an interval for each step on its own.",
        "modifiers": "Effect modifiers were ranked by the difference in effect between two parts "
        "of each column, and tested jointly by the largest statistic (Westfall and Young, 1993).",
        "balance": "Balance was measured by standardised differences, before and after weighting "
        "by the inverse propensity (Austin and Stuart, 2015).",
        "sensitivity": "Hidden confounding was bounded under the marginal sensitivity model (Tan, "
        "2006; Bruns-Smith and Zhou, 2023).",
    }
    return [text for name, text in steps.items() if name in found.tables]
