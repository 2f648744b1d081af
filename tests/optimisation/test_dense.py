import numpy as np
import pytest

from rtocl.optimisation.dense import factorise, lower_products


@pytest.mark.parametrize("size", [1, 5, 192, 193, 700])
def test_products_and_factor_equal_numpys(size):
    matrix = np.random.default_rng(size).normal(size=(2 * size + 3, size)).astype(np.float32)
    exact = matrix.T.astype(float) @ matrix
    lower = np.tril(lower_products(matrix))
    assert lower == pytest.approx(np.tril(exact), abs=1e-5 * size)
    assert factorise(lower)
    assert np.abs(np.tril(lower) - np.linalg.cholesky(exact)).max() < 1e-4


@pytest.mark.parametrize("place", [0, 300, 699])
def test_a_matrix_that_is_not_definite_is_reported(place):
    matrix = np.eye(700, dtype=np.float32)
    matrix[place, place] = -1
    assert not factorise(matrix)


def test_blas_is_never_given_a_matrix_that_it_would_misread():
    for matrix in (np.eye(4), np.eye(8, dtype=np.float32)[::2, ::2]):
        with pytest.raises(TypeError):
            factorise(matrix)
