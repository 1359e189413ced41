from itertools import product

import markdown
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import offline_ggq as ggq


def runs_of(**methods):
    """Each method has a list of scores for each task."""
    rows = [
        {"method": name, "scenario": f"task {task}", "seed": seed, "score": score}
        for name, tasks in methods.items()
        for task, scores in enumerate(tasks)
        for seed, score in enumerate(scores)
    ]
    return pd.DataFrame(rows)


def test_the_interquartile_mean_and_its_interval_agree_with_a_hand_computation():
    # The middle two of 0, 10, 50 and 90 have the mean 30. A resample's middle two are the larger
    # draw of the first task and the smaller of the second. The first is 0 with probability 1/4,
    # and the second is 90 with probability 1/4. So the mean is 25, 30, 45 or 50, with the
    # probabilities 3/16, 9/16, 1/16 and 3/16.
    runs = runs_of(mine=[[0, 10], [50, 90]])
    assert ggq.aggregate(runs).loc["mine"][:4].tolist() == [30, 25, 50, 37.5]
    assert ggq.aggregate(runs, level=0.56).loc["mine"][1:3].tolist() == [30, 45]


def test_the_interval_agrees_with_every_possible_resample():
    tasks = np.random.default_rng(0).normal([[0], [5], [20], [25]], 10, (4, 3))[:3]
    resamples = product(*(product(x, repeat=3) for x in tasks))
    means = [np.sort(np.ravel(x))[2:-2].mean() for x in resamples]
    row = ggq.aggregate(runs_of(mine=tasks)).loc["mine"]
    assert np.mean(means < row["lower"] - 1e-9) < 0.03 < np.mean(means <= row["lower"]) + 0.01
    assert np.mean(means > row["upper"] + 1e-9) < 0.03 < np.mean(means >= row["upper"]) + 0.01


scores = st.lists(st.lists(st.integers(0, 5), min_size=1, max_size=3), min_size=2, max_size=2)


@given(scores, scores)
def test_the_chance_of_being_better_counts_all_pairs_within_a_task(mine, theirs):
    table = ggq.aggregate(runs_of(mine=mine, theirs=theirs), against="theirs")
    pairs = [
        [(x > y) + (x == y) / 2 for x, y in product(*task)]
        for task in zip(mine, theirs, strict=True)
    ]
    assert table["chance_better"].tolist() == pytest.approx([np.mean([*map(np.mean, pairs)]), 0.5])


def test_one_seed_gives_no_interval_but_an_exact_fixed_policy_is_certain():
    runs = runs_of(learner=[[10], [30]], rule=[[20], [20]]).assign(
        n=[100, 100, None, None], basis="exact"
    )
    table = ggq.aggregate(runs, against="rule")
    assert table.loc["learner", ["lower", "upper"]].isna().all()
    assert table.loc["rule", ["lower", "upper"]].tolist() == [20, 20]
    assert table["chance_better"].tolist() == [0.5, 0.5]


def test_methods_that_ran_on_other_tasks_get_a_warning():
    with pytest.warns(UserWarning, match="not all run on the same tasks"):
        ggq.aggregate(runs_of(mine=[[1, 2]], theirs=[[1, 2], [8, 9]]))


def test_names_stay_text_in_every_format(tmp_path):
    name = "=a|b_c_ *d* <b>&amp; \\input{x} 5% $y$\n[1](z)"
    runs = runs_of(**{name: [[1, 2]]})
    for suffix in ("csv", "md", "tex"):
        ggq.aggregate(runs, against=name, out=tmp_path / f"table.{suffix}")
    assert pd.read_csv(tmp_path / "table.csv")["method"][0] == f"'{name}"
    html = markdown.markdown((tmp_path / "table.md").read_text(), extensions=["tables"])
    assert "<td>=a|b_c_ *d* &lt;b&gt;&amp;amp; \\input{x} 5% " in html
    assert "<a " not in html
    latex = (
        r"=a\textbar{}b\_c\_ {*}d{*} \textless{}b\textgreater{}\&amp; \textbackslash{}input\{x\}"
    )
    assert (tmp_path / "table.tex").read_text().count(latex + r" 5\% \$y\$ {[}1{]}(z)") == 2


def test_a_profile_has_the_share_of_runs_above_each_score():
    line = ggq.plot_profile(runs_of(mine=[[-5, 20], [20, 80]])).axes[0].lines[0]
    assert line.get_xydata().tolist() == [[0, 0.75], [20, 0.25], [80, 0], [100, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "mien"}, "did you mean 'mine'"),
        ({"by": "log"}, "no column 'log'"),
        ({"out": "table.docx"}, "must end in"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ggq.InputError, match=message):
        ggq.aggregate(runs_of(mine=[[1, 2]]), **options)
