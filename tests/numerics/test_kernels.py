"""Each fast kernel against NumPy or SciPy, at sizes on both sides of a lane's width."""

import ctypes
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import solve_discrete_are

from stirsense.examples import example_text
from stirsense.native import cache
from stirsense.native.compiler import _compile, kernel
from stirsense.native.functions import normals
from stirsense.native.lanes import store
from stirsense.native.struct import Floats, Ints, Struct, floats, ints, padded, view_from, zeros
from stirsense.numerics import linalg
from stirsense.numerics.sparse import Sparsity, new_sparsity, propagate
from tests.support.models import LinearPlant


class Work(Struct):
    size: int
    columns: int
    valid: int
    square: Floats
    covariance: Floats
    wide: Floats
    product: Floats
    gram: Floats
    root: Floats
    coloured: Floats
    solved: Floats
    scratch: Floats
    random: Floats
    sparsity: Sparsity
    heaviest: int
    nonzero: int
    places: Ints


def exercise(work: Work):
    n = work.size
    linalg.multiply(work.square, work.wide, work.product, n, work.columns)
    linalg.add_gram(work.wide, work.wide, work.gram, n, work.columns)
    linalg.add_transposed_product(work.square, work.wide, work.product, n, n, work.columns)
    work.valid = linalg.cholesky(work.covariance, work.root, n)
    linalg.multiply_lower(work.root, work.wide, work.coloured, n, work.columns)
    linalg.solve_root(work.root, view_from(work.solved, 0, 0), n)
    linalg.solve_root_transposed(work.root, work.solved, n)
    propagate(work.sparsity, work.square, work.covariance, work.scratch, n, n)
    work.nonzero = linalg.find_nonzero(work.wide, work.places, work.columns)
    work.heaviest = linalg.place_of_largest(work.wide, work.columns, work.scratch)
    for counter in range(20_000):
        first, second = normals(counter)
        store(work.random, 0, 8 * counter, first)
        store(work.random, 1, 8 * counter, second)


@pytest.fixture(scope="module")
def run_kernels():
    library, symbol = _compile(exercise)
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library.get_pointer_to_function(symbol))

    def run(square, covariance, wide):
        n, columns = wide.shape
        work = Work(size=n, columns=columns, square=floats(square), covariance=floats(covariance))
        work.wide, work.solved, work.random = floats(wide), floats(wide[:, 0]), zeros(2, 160_000)
        work.product, work.coloured = zeros(n, columns), zeros(n, columns)
        work.gram, work.root, work.scratch = zeros(n, 8 * n + 32), zeros(n, n), zeros(n, n)
        work.sparsity, work.places = new_sparsity(n), ints([0] * padded(columns))
        function(work.address)
        return work

    yield run
    del library


@pytest.mark.parametrize("n", [1, 2, 5, 8, 9, 15, 16, 31, 50])
def test_linear_algebra(run_kernels, n):
    rng = np.random.default_rng(n)
    square, wide, scales = (
        rng.normal(size=(n, n)),
        rng.normal(size=(n, 2 * n + 3)),
        10 ** rng.uniform(-8, 3, n),
    )
    covariance = np.outer(scales, scales) * (wide @ wide.T)
    work, root = run_kernels(square, covariance, wide), np.linalg.cholesky(covariance)
    np.testing.assert_allclose(work.product, floats((square + square.T) @ wide), atol=1e-12)
    gram = work.gram[:n, : 8 * n].reshape(n, n, 8).sum(axis=2)
    np.testing.assert_allclose(np.tril(gram), np.tril(wide * wide[0] @ wide.T), atol=1e-12)
    np.testing.assert_allclose(work.root, floats(root), rtol=1e-8)
    np.testing.assert_allclose(work.coloured, floats(root @ wide), rtol=1e-8)
    expected = np.linalg.solve(wide @ wide.T, wide[:, 0] / scales) / scales
    np.testing.assert_allclose(work.solved[:n], expected, rtol=1e-8)
    np.testing.assert_allclose(work.covariance, floats(square @ covariance @ square.T), rtol=1e-8)
    assert work.valid


@pytest.mark.parametrize("size", [1, 7, 8, 9, 30, 70])
def test_the_largest_and_the_nonzero_entries_are_found(run_kernels, size):
    rng = np.random.default_rng(size)
    for share in (0.0, 0.3, 1.0):
        row = rng.random(size) * (rng.random(size) < share)
        work = run_kernels(np.eye(1), np.eye(1), row[None])
        assert work.places[: work.nonzero].tolist() == np.flatnonzero(row).tolist()
        assert work.heaviest == row.argmax()


@pytest.mark.parametrize("n", [5, 16, 23, 50])
def test_a_covariance_goes_through_a_transition_with_blocks_of_zeros(run_kernels, n):
    rng = np.random.default_rng(n)
    square, root = rng.normal(size=(2, n, n))
    square *= np.abs(np.subtract.outer(np.arange(n) // 5, np.arange(n) // 5 + 1)) <= 1
    work = run_kernels(square, root @ root.T, root)
    np.testing.assert_allclose(work.covariance, floats(square @ root @ root.T @ square.T), atol=1e-9)


def test_cholesky_takes_a_singular_covariance_and_reports_an_indefinite_one(run_kernels):
    thin = np.random.default_rng(0).normal(size=(6, 2))
    work = run_kernels(np.eye(6), thin @ thin.T, thin)
    assert work.valid
    np.testing.assert_allclose((work.root @ work.root.T)[:6, :6], thin @ thin.T, atol=1e-12)
    assert not run_kernels(np.eye(2), np.array([[1.0, 2.0], [2.0, 1.0]]), np.eye(2)).valid


def test_random_numbers_are_normal_and_independent(run_kernels):
    first, second = run_kernels(np.eye(1), np.eye(1), np.eye(1)).random[:2]
    assert stats.kstest(np.concatenate([first, second]), "norm").pvalue > 0.001
    others = [second, np.roll(first, 1), np.roll(first, 8), second**2]
    assert max(abs(np.corrcoef(first, other)[0, 1]) for other in others) < 0.01
    assert np.mean(np.abs(first) > 3) == pytest.approx(0.0027, rel=0.2)


def test_a_kernel_cannot_allocate():
    @kernel
    def allocating(size):
        return np.zeros(size).sum()

    def entry(work: Work):
        work.valid = allocating(work.size)

    with pytest.raises(Exception, match=r"NRT|allocat"):
        _compile(entry)


def test_covariances_stay_valid_over_a_long_run():
    plant = LinearPlant(0, samples=2000, longest=1)
    bank = plant.estimator()
    for turn in range(10):
        bank.run(plant.times + turn * plant.times[-1], plant.readings)
    for observer in bank._bank.observers.values():
        covariance = observer.belief.covariance[:3, :3]
        np.testing.assert_array_equal(covariance, covariance.T)
        assert np.linalg.eigvalsh(covariance).min() > 0


def test_only_the_first_start_compiles_and_says_so(tmp_path):
    (tmp_path / "linear.toml").write_text(example_text("linear"))
    program = (
        "import sys; from stirsense import Estimator\n"
        "print(Estimator.from_file('linear.toml', observers=['ekf']).run([0, 1], {}).values['CC1'][1])\n"
        "print('sympy' in sys.modules)"
    )
    environment = os.environ | {"STIRSENSE_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        for _ in range(2)
    )
    assert "compiling" in first.stderr
    assert second.stderr == ""
    assert second.stdout == first.stdout.replace("True", "False")


def test_a_damaged_entry_is_a_miss_and_an_unwritable_folder_falls_back(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("STIRSENSE_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    cache.write("a/b", b"code")
    assert cache.read("a/b") == b"code"
    (tmp_path / "cache/a/b").write_bytes((tmp_path / "cache/a/b").read_bytes()[:-1])
    assert cache.read("a/b") is None

    monkeypatch.setenv("STIRSENSE_CACHE_DIR", str(tmp_path / "cache/a/b/under a file"))
    cache.write("a/b", b"again")
    assert cache.read("a/b") == b"again"
    assert "STIRSENSE_CACHE_DIR" in caplog.text


def test_the_luenberger_design_is_the_solution_of_the_riccati_equation():
    plant = LinearPlant(0, samples=1)
    bank = plant.estimator(observers=["elo"])
    bank.step(0.0, {"u": 0.0})
    transition, _, noise = plant._discretised(0.5)
    expected = solve_discrete_are(transition.T, plant.H.T, noise, np.diag(plant.sensor_sd**2))
    np.testing.assert_allclose(bank._bank.observers["elo"].struct.design[:3, :3], expected, rtol=1e-6)
