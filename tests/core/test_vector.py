import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt2.core.vector import Space, gram, inner

dtypes = st.sampled_from([torch.float32, torch.float64, torch.bfloat16, torch.complex64])
shapes = st.lists(st.integers(0, 3), max_size=4)
layouts = st.lists(st.tuples(shapes, dtypes), min_size=1, max_size=4)


def as_numpy(tensors):
    return np.concatenate([t.to(torch.complex128).flatten().numpy() for t in tensors])


@given(layouts, st.integers(0, 1000))
def test_inner_products_match_numpy(layout, seed):
    torch.manual_seed(seed)
    lists = [[torch.randn(shape, dtype=dtype) for shape, dtype in layout] for _ in range(3)]
    space = Space.of(lists[0])
    vectors = [space.vector(tensors) for tensors in lists]
    rows = np.array([as_numpy(tensors) for tensors in lists])
    expected = (rows.conj() @ rows.T).real
    np.testing.assert_allclose(gram(vectors, vectors[0])[0], expected, atol=1e-4)
    np.testing.assert_allclose(inner(vectors, vectors[1]), expected[1], atol=1e-4)
    assert vectors[0].norm() == pytest.approx(np.linalg.norm(rows[0]), rel=1e-5)


def test_memory_layout_does_not_matter():
    a, b = torch.randn(2, 3, 4, 5, 6, dtype=torch.float64)
    last = [t.contiguous(memory_format=torch.channels_last) for t in (a, b)]
    space = Space.of([a])
    for other in (b, last[1], b.to_sparse()):
        product = space.vector([last[0]]).dot(space.vector([other]))
        assert product == pytest.approx((a * b).sum().item())


def test_arithmetic_writes_through_to_complex_and_real_tensors():
    tensors = [torch.tensor([1 + 2j]), torch.tensor([3.0], dtype=torch.float64)]
    vector = Space.of(tensors).vector(tensors)
    vector.add_(vector.scaled(2.0), [1.0, -2.0]).scale_([2.0, 1.0])
    assert [t.item() for t in tensors] == [6 + 12j, -9.0]
