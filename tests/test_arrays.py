"""Every kind of NumPy array, wherever one is taken."""

from fractions import Fraction

import numpy as np
import pytest
import torch

from torch_gmp import prox, solve_constrained, solve_matrix_game, solve_saddle, solve_vi
from torch_gmp._solvers.payoffs import read_payoffs

FORMS = {
    "big-endian": lambda x: x.astype(">f8"),
    "long double": lambda x: x.astype(np.longdouble),
    "fractions": np.vectorize(Fraction),
    "reversed": lambda x: x[::-1].copy()[::-1],
    "by columns": np.asfortranarray,
    "read-only": lambda x: np.broadcast_to(x, x.shape),
    "nothing masked": np.ma.array,
}
GAME = np.array([[2.0, -1.0], [-1.0, 1.0]])
TAKERS = {
    "A": solve_matrix_game,
    "x0": lambda array: solve_vi(lambda x: x, array),
    "g's value": lambda array: solve_vi(lambda x: array, GAME),
    "low": lambda array: prox.Box(array, 5),
    "high": lambda array: prox.Box(-5, array),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_an_array_may_be_in_any_form(form):
    assert solve_matrix_game(form(GAME), 1e-9).value == pytest.approx(0.2)
    result = solve_vi(lambda x: form(x - 1.5), form(GAME), prox.Box(form(GAME), form(GAME + 1)), 1e-9)
    np.testing.assert_allclose(result.x, [[2, 0], [0, 1.5]], atol=1e-8)


@pytest.mark.parametrize("name", TAKERS)
@pytest.mark.parametrize(
    ("array", "error", "message"),
    [
        (np.ma.masked_less(GAME, 0), ValueError, "has masked entries"),
        ([[1.0, None], [1.0, 1.0]], TypeError, "must be .* array of numbers.*None"),
        (GAME.astype(str), TypeError, "must be .* array of numbers"),
    ],
)
def test_what_holds_no_numbers_is_named(name, array, error, message):
    with pytest.raises(error, match=f"{name} {message}"):
        TAKERS[name](array)


REAL_PART_OF_ONE = {
    "g's value": lambda one: solve_vi(lambda x: x - one, np.zeros(1), eps=1e-9).x,
    "A constraint's value": lambda one: solve_constrained(torch.square, lambda x: one.item() - x, [0.0], eps=1e-9).x,
    "low": lambda one: prox.Box(one, 5).low,
    "high": lambda one: prox.Box(-5, one).high,
}


@pytest.mark.parametrize("name", REAL_PART_OF_ONE)
def test_a_complex_value_is_named_and_its_real_part_is_used(name):
    with pytest.warns(UserWarning, match=f"{name} is complex, and only its real part"):
        found = REAL_PART_OF_ONE[name](np.array([1 + 2j]))
    assert found.item() == pytest.approx(1)


def test_a_complex_objective_is_refused():
    with pytest.raises(TypeError, match="f must return a real number"):
        solve_saddle(lambda u, v: 1j * u * v, 1.0, 1.0)
    with pytest.raises(TypeError, match="f must return a real number"):
        solve_constrained(lambda x: 1j * x, lambda x: -x, 1.0)


def test_a_box_says_how_to_leave_out_a_bound_and_which_shapes_clash():
    with pytest.raises(TypeError, match=r"math\.inf for no bound"):
        prox.Box(0, None)
    with pytest.raises(ValueError, match=r"shapes \(2,\) and \(3,\)"):
        prox.Box(np.zeros(2), np.ones(3))
    assert prox.Box(np.zeros((2, 1)), np.ones(3)).high.shape == (3,)


def test_a_games_array_is_read_in_place_and_not_written():
    A = np.random.default_rng(0).standard_normal((500, 500))
    before = A.copy()
    assert np.shares_memory(read_payoffs(A)[0].numpy(), A)
    assert solve_matrix_game(A, 1e-2).converged
    assert np.array_equal(A, before)
