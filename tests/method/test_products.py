import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from phenorm_spark.method.sums import cross_products, unpack


@given(st.integers(1, 200), st.integers(0, 80), st.integers(0, 1000))
def test_cross_products_equal_the_dense_product_for_rows_of_any_fullness(rows, width, seed):
    random = np.random.default_rng(seed)
    dense = random.normal(size=(rows, 3))
    counts = random.normal(size=(rows, width)) * (random.random((rows, width)) < random.random((rows, 1)) ** 4)
    whole = np.hstack([dense, counts])
    np.testing.assert_allclose(unpack(cross_products(dense, sparse.csr_array(counts))), whole.T @ whole, atol=1e-10)
