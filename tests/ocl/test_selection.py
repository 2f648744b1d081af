import numpy as np
import pytest

from rtocl import ocl


@pytest.mark.parametrize(
    ("truth", "winners"),
    [(lambda x: x[:, 0] - 2 * x[:, 1], {"linear", "svm"}), (lambda x: 3.0 * (x[:, 0] > 0) * (x[:, 1] > 0), {"tree"})],
    ids=["plane", "step"],
)
def test_selection_finds_the_family_that_made_the_data(truth, winners):
    rng = np.random.default_rng(0)
    x, unseen = rng.normal(size=(2, 300, 2))
    selection = ocl.select_model(x, truth(x) + rng.normal(0, 0.1, 300), learners=["linear", "svm", "tree"])
    assert selection.learner in winners
    assert np.median(np.abs(selection.model.predict(unseen) - truth(unseen))) < 0.1
