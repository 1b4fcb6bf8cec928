"""Files of each format version, one for each kind of saved state. They are never written again."""

from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import sarl

FILES = sorted(Path(__file__).parent.glob("format_*/*.sarl"))
LABELS = {
    "growing": {"at 0", "at 1", "at 2", "at 3"},
    "info": {0, 1, 2, 3},
    "live-game": {(left, "player", seat) for left in range(4) for seat in (0, 1)}
    | {(5, "player", 0), (4, "player", 1)},
}


def test_the_files_are_there():
    assert len(FILES) == 67


@pytest.mark.filterwarnings("ignore::sarl.Notice")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_it_opens_whole_and_goes_on(path):
    run = sarl.load(path)
    with np.load(path) as stored:
        assert run.history["step"].tolist() == stored["history"]["step"].tolist() == [10, 45]
        assert run.cell_history["value"].tolist() == stored["cell_history"]["value"].tolist()
        assert run.episodes["reward"].tolist() == stored["state/episodes.rows"]["reward"].tolist()
        assert run.cells["visits"].sum() == stored["state/agent.table.ledger"]["visits"].sum() > 0
    if path.stem in LABELS:  # their environments are not in the files
        assert set(run.state_labels) == LABELS[path.stem]
        return
    resumed = sarl.resume(run, 55)
    assert resumed.steps == 100
    # Speedy Q-learning then averaged the samples of a round, so its first steps were other ones.
    if path.stem not in ("log", "no-model", "binned", "metric", "speedy-q", "tiles", "fourier"):
        options = {"seed": run.seed, "sampling": run.sampling, "checkpoints": [10]}
        whole = sarl.train(run.model, run.learner, 100, **options)
        # Not bit for bit: the files come from Linux, and other systems round otherwise.
        for name in ("cells", "history", "cell_history", "episodes"):
            assert_frame_equal(getattr(resumed, name), getattr(whole, name), rtol=1e-11, atol=1e-12)
