"""Limits on time and memory. The clock is a fake one, so nothing here depends on speed."""

import itertools
import sys
import time

import numpy as np
import pytest
import qdldl
import scipy.sparse
import torch

import torchopt2 as to2
from tests.helpers import run_python
from torchopt2.conic import choice
from torchopt2.conic.cones.semidefinite import triangle_rows
from torchopt2.core import memory
from torchopt2.linalg.ldl import LDL


def random_lp(m):
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((m, 2 * m), density=5 / m, random_state=rng).tocsr()
    b = A @ rng.random(2 * m)
    return to2.LinearProgram(A.T @ rng.normal(size=m) + rng.random(2 * m), A, b, b)


def max_cut(n):
    own, rows = np.arange(n), n * (n + 1) // 2
    A = scipy.sparse.csr_array((-np.ones(n), (triangle_rows(n, own, own), own)), (rows, n))
    b = np.zeros(rows)
    b[triangle_rows(n, own[:-1], own[1:])] = 1
    return to2.ConicProblem(np.ones(n), A, b, [to2.conic.PSD(n)])


def test_a_factor_that_fills_in_is_not_begun_before_abip_has_tried(monkeypatch):
    monkeypatch.setattr(LDL, "factor", lambda *_: pytest.fail("it factorized"))
    result = to2.solve(random_lp(6000), max_iter=20)
    assert result.method == "abip" and result.nit >= 20


def test_newton_goes_on_from_where_abip_has_slowed_down(monkeypatch):
    monkeypatch.setattr(choice, "_FIRST_ORDER_SECONDS", 0.0)
    result, alone = (to2.solve(random_lp(300), method) for method in ("auto", "newton"))
    assert (
        result.method == "abip+newton" and result.success and result.fun == pytest.approx(alone.fun)
    )


@pytest.mark.parametrize("ticks", [1, 3, 6, 9, 12])
def test_a_large_matrix_is_not_decomposed_to_report_a_limit(monkeypatch, ticks):
    problem, clock = max_cut(600), itertools.count()
    monkeypatch.setattr(torch.linalg, "eigh", lambda *_: pytest.fail("it decomposed"))
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(clock)))
    result = to2.solve(problem, time_limit=ticks)
    assert result.status == "time_limit" and result.optimality > 1e-3 and len(result.x) == 600
    assert next(clock) <= ticks + 6


def test_a_failed_factorization_is_a_status(monkeypatch):
    def broken(*_, **__):
        raise ValueError("Matrix not properly converted")

    monkeypatch.setattr(qdldl, "Solver", broken)
    assert to2.solve(random_lp(30)).status == "numerical_error"


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/pod/job", "pod/memory.max"), ("4:memory:/pod", "memory/memory.limit_in_bytes")],
)
@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
def test_a_containers_limit_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("80000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    for name in ("PROCESS", "CGROUPS"):
        monkeypatch.setattr(memory, name, tmp_path)
    assert memory.fits(9e6) and not memory.fits(11e6)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_limit_on_the_address_space_counts(tmp_path):
    (tmp_path / "a.dat-s").write_text("1\n1\n12000\n1.0\n1 1 1 1 1.0\n")
    (tmp_path / "a.libsvm").write_text("+1 1:0.5 2000000000:1\n-1 2:1\n")
    script = """
import resource, torchopt2 as to2
resource.setrlimit(resource.RLIMIT_AS, (8 << 30, 8 << 30))
for read, name in [(to2.read, "a.dat-s"), (to2.read_libsvm, "a.libsvm")]:
    try:
        read(name)
    except ValueError as error:
        print(error)
"""
    assert run_python("-c", script, cwd=tmp_path).count("memory") == 2
