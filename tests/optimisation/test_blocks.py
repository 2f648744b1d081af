"""The matrix in dense blocks of 16 bits, against SciPy's products."""

import numpy as np
import pytest
from scipy import sparse

from rtocl.dose.linear import LinearDose
from rtocl.optimisation.blocks import Blocks
from rtocl.patient.grid import Grid


# Odd sides leave cubes with one, two and four voxels. The beamlets fill no vector, one exactly, and several in part.
@pytest.mark.parametrize(("beamlets", "density"), [(1, 0.5), (8, 1.0), (37, 0.03), (37, 0.6)])
@pytest.mark.parametrize("chosen", [0, 1, 40, 105])
def test_products_of_some_rows_are_those_of_the_sparse_matrix(beamlets, density, chosen):
    random, grid = np.random.default_rng(0), Grid((0, 0, 0), (5, 5, 5), (3, 5, 7))
    dense = (random.random((105, beamlets)) * (random.random((105, beamlets)) < density)).astype(np.float32)
    voxels = random.permutation(105)[:chosen]
    rows, own = Blocks(LinearDose(grid, sparse.csr_array(dense))).of(voxels), sparse.csr_array(dense[voxels])
    x, slopes = random.normal(size=beamlets), random.normal(size=chosen) * (random.random(chosen) < 0.7)
    np.testing.assert_allclose(rows.times(x), own @ x, atol=1e-4)
    np.testing.assert_allclose(rows.transposed_times(slopes, beamlets), slopes @ own, atol=2e-4)
    np.testing.assert_allclose(rows.transposed_times(slopes, beamlets, squared=True), slopes @ own.power(2), atol=4e-4)
