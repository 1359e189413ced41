import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from clinics import clinic, read

import offline_ggq as ggq
from validation.designs import SITE_EFFECT, sites_table

TABLE = clinic(patients=120).assign(w=lambda t: t.id % 4, ward=lambda t: t.id % 15)


@pytest.mark.parametrize(
    "method",
    [
        ggq.GGQ(0.6, features="x * drug + z", cautious=False),
        ggq.ValueIteration(0.6, bins=2, columns=["site"], cautious=False),
    ],
)
@pytest.mark.filterwarnings("ignore::offline_ggq.AssumptionWarning")
def test_whole_number_weights_equal_repeated_patients(method):
    copies = [TABLE[TABLE.w > k].assign(id=lambda t, k=k: t.id + 1000 * k) for k in range(3)]
    weighted, repeated = method.fit(read(TABLE, weight="w")), method.fit(read(pd.concat(copies)))
    pd.testing.assert_frame_equal(weighted.q_values(TABLE), repeated.q_values(TABLE))


def test_only_the_ratios_of_weights_matter():
    one, other = (
        ggq.GGQ(0.5).fit(read(TABLE.assign(w=TABLE.w * k), weight="w")) for k in (1, 5000)
    )
    pd.testing.assert_frame_equal(one.recommend(TABLE), other.recommend(TABLE))


@pytest.mark.parametrize("cluster", ["id", "ward"])
def test_at_discount_0_weights_and_clusters_are_those_of_statsmodels(cluster):
    table = TABLE.assign(w=TABLE.w + 0.1 * TABLE.t + 0.5)
    options = {"groups": table[cluster], "use_correction": False}
    theirs = smf.wls("y ~ x * drug + z", table, weights=table.w).fit(
        cov_type="cluster", cov_kwds=options
    )
    data = read(table, weight="w", cluster=cluster, reference="high")
    own = ggq.GGQ(0, features="x * drug + z", covariance="plain").fit(data)
    np.testing.assert_allclose(own.params[theirs.params.index], theirs.params)
    np.testing.assert_allclose(own.std_errors[theirs.params.index], theirs.bse)


def test_weights_undo_a_biased_sample_in_off_policy_values():
    table = clinic(patients=1500).assign(y=lambda t: t.y + 2 * (t.site == "east"))
    sample = table[(table.site == "east") | (table.id % 4 == 0)]
    sample = sample.assign(w=np.where(sample.site == "east", 1, 4))
    whole, weighted, plain = (
        ggq.off_policy_value(data, "low", 0.5, features="x * drug + z + site").policy
        for data in (read(table), read(sample, weight="w"), read(sample))
    )
    assert weighted.lower < whole.estimate < weighted.upper < plain.lower


@pytest.mark.filterwarnings("ignore::offline_ggq.AssumptionWarning")
def test_with_site_effects_clustering_by_site_widens_the_intervals():
    # The study "sites" checks their coverage.
    table, found = sites_table(5000), []
    for cluster in ("site", None):
        data = read(table, state="x", cluster=cluster)
        effect = ggq.GGQ(0.5, features="x + drug").fit(data).average_contrast({"x": 0}, 1, 0)
        found.append([effect, ggq.off_policy_value(data, 1, 0.5, features="x + drug").gain])
    for by_site, by_patient in zip(*found, strict=True):
        assert by_site.lower < SITE_EFFECT < by_site.upper
        assert 1.4 < by_site.se / by_patient.se < 3


def test_the_bootstrap_and_parts_keep_clusters_whole(tmp_path):
    table, options = sites_table(0), {"state": "x", "cluster": "site"}
    method = ggq.GGQ(0.5, features="x + drug")
    errors = method.fit(read(table, **options)).std_errors
    for number, part in table.groupby(table.site % 3):
        part.to_parquet(tmp_path / f"{number}.parquet", index=False)
    np.testing.assert_allclose(method.fit(read(tmp_path, **options)).std_errors, errors)
    resampled = method.set_params(covariance="bootstrap").fit(read(table, **options)).std_errors
    np.testing.assert_allclose(resampled, errors, rtol=0.2)
    table.head(4).assign(id=9999).to_parquet(tmp_path / "late.parquet", index=False)
    with pytest.raises(ggq.InputError, match="cluster 0 is split"):
        read(tmp_path, **options)


def test_bad_weights_and_clusters_name_their_row():
    with pytest.raises(ggq.InputError, match=r"row 0.*is no weight"):
        read(TABLE.assign(w=TABLE.w - 1), weight="w")
    with pytest.raises(ggq.InputError, match="not the cluster of the patient's other rows"):
        read(TABLE, cluster="t")
