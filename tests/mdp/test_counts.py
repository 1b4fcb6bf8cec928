import numpy as np
import pytest

from sarl import InputError
from sarl.mdp.counts import SEEN, Counts


def counted():
    rows = np.zeros(3, SEEN)
    rows["state"], rows["action"], rows["next_state"] = [0, 0, 1], [1, 1, 0], [0, 1, 2]
    rows["count"], rows["mean"], rows["squares"] = [1, 3, 5], [4, 8, 1], [0, 12, 0]
    return Counts(9, rows)


def test_probabilities_are_shares_of_the_counts():
    model = counted().model(3, 2, name="counted")
    assert model.available[:2].tolist() == [[False, True], [True, False]]
    assert model.probability[:3].tolist() == [0.25, 0.75, 1.0]
    assert model.reward_sd[:3].tolist() == [0.0, 2.0, 0.0]
    assert model.expected_reward[0, 1] == 7.0
    assert model.terminal.tolist() == [False, False, True]
    assert model.start.tolist() == [0.5, 0.5, 0.0]
    assert model.name == "counted"


@pytest.mark.parametrize(("shape", "message"), [((1, 2), "state holds 1"), ((3, 1), "action")])
def test_rows_outside_the_table_are_refused(shape, message):
    with pytest.raises(InputError, match=message):
        counted().model(*shape)
