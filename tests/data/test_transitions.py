import numpy as np
import pytest
from clinics import clinic, read
from hypothesis import given
from hypothesis import strategies as st

import offline_ggq as ggq

TABLE = clinic()
DATA = read(TABLE)


@given(st.floats(0.05, 0.95), st.integers(0, 99))
def test_a_split_gives_each_patient_whole_to_one_part(share, seed):
    first, second = DATA.split(share, seed=seed)
    assert sorted([*first.ids, *second.ids]) == list(DATA.ids)
    assert first.enrolled == round(80 * share)
    np.testing.assert_array_equal(first.rewards, read(TABLE[TABLE.id.isin(first.ids)]).rewards)


def test_a_subset_names_an_unknown_id():
    assert len(DATA.subset([3, 5])) == 14
    with pytest.raises(ggq.InputError, match="no patient has the id 500"):
        DATA.subset([3, 500])
