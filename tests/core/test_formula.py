import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sarl
from sarl.core.schedules.base import ANY_STEP, LEARNING_STEP

quick = settings(derandomize=True, max_examples=300, deadline=None, database=None)

TYPED = {
    "max(0.1, 1 - episode/50000)": lambda k: max(0.1, 1 - k / 50000),
    "0.05 + 0.95*exp(-0.001*episode)": lambda k: 0.05 + 0.95 * math.exp(-0.001 * k),
    "0.01 + 0.9*np.exp(-t/200)": lambda k: 0.01 + 0.9 * math.exp(-k / 200),
    "min(1, 10/n(s))": lambda k: min(1, 10 / k),
    "clip(2*0.99**k, 0.1, 1)": lambda k: min(max(2 * 0.99**k, 0.1), 1),
    "log(n+1)/(1+n)": lambda k: math.log(k + 1) / (1 + k),
    "0.5^(episode//1000)": lambda k: 0.5 ** (k // 1000),
    "1/ceil(n/10)": lambda k: 1 / math.ceil(k / 10),
    "0.6 + 0.4*cos(pi*min(1, t/2000))": lambda k: 0.6 + 0.4 * math.cos(math.pi * min(1, k / 2000)),
    "max(0.1, min(1, 1 - log10(t/25)))": lambda k: max(
        0.1, min(1, 1 - math.log(k / 25) / math.log(10))
    ),
    "log(2)": lambda k: math.log(2),
}


@pytest.mark.parametrize("text", TYPED)
def test_text_gives_what_python_would_and_reads_back(text):
    schedule, counts = sarl.schedule(text).require(LEARNING_STEP), [1, 2, 30, 999, 1000, 60_000]
    expected = [TYPED[text](k) for k in counts]
    assert [schedule(k) for k in counts] == schedule(counts).tolist() == expected
    assert sarl.schedule(str(schedule)) == schedule
    assert sarl.schedule(str(schedule.counting("t")))(counts).tolist() == expected


@pytest.mark.parametrize(
    ("text", "diverges", "squares"),
    [
        ("max(0.1, 1 - episode/50000)", True, False),
        ("0.05 + 0.95*exp(-0.001*episode)", True, False),
        ("max(0, 1 - n/100)", False, True),
        ("min(1, 10/n)", True, True),
        ("min(1, 10/t)", None, True),
        ("min(1, 10/sqrt(t))", None, None),
        ("1/n + 1/sqrt(n)", True, False),
        ("1/(n^0.1*(1+n)^0.2*(2+n)^0.7)", True, True),
        ("1/(n^(1/6)*(1+n)^(1/3))", True, False),
        # Bertrand's series.
        ("1/(n*log(n+2))", True, True),
        ("1/(n*log(n+2)^2)", False, True),
        ("1/(sqrt(n)*log(n+2))", True, True),
        ("1/sqrt(n*log(n+2))", True, False),
        ("1/log(n+2)", True, False),
        ("n^5*0.5^n", False, True),
        ("0.5^(n//100)", False, True),
        ("min(1/n, 0.99^n)", False, True),
        ("max(1/n, 0.99^n)", True, True),
        # Leading terms that cancel, or race each other, or never settle.
        ("1/n - 1/(n+1)", None, None),
        ("exp(-log(n)^1.5)*exp(log(n)^1.5)/n", None, None),
        ("exp(-log(n))", None, None),
        ("(1 + 1/n)^(-n^2)", None, None),
        ("0.5 + 0.4*cos(n)", None, None),
    ],
)
def test_what_is_proved(text, diverges, squares):
    schedule = sarl.schedule(text)
    assert (schedule.sum_diverges, schedule.squares_converge) == (diverges, squares)
    assert str(schedule) in schedule.reason


def _grown(parts):
    binary = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
    forms = {f"({{}}{sign}{{}})": function for sign, function in binary.items()}
    forms |= {"min({},{})": np.minimum, "max({},{})": np.maximum}
    forms["abs({})^0.5*{}"] = lambda x, y: np.abs(x) ** 0.5 * y

    def joined(form, x, y):
        with np.errstate(all="ignore"):
            return f"({form.format(x[0], y[0])})", forms[form](x[1], y[1])

    return st.builds(joined, st.sampled_from(list(forms)), parts, parts)


_K = np.array([1.0, 7.0, 1e60])
_leaves = [("n", _K), ("(3/(2+n))", 3 / (2 + _K)), ("0.5", 0 * _K + 0.5), ("(-3)", 0 * _K - 3)]


@quick
@given(st.recursive(st.sampled_from(_leaves), _grown, max_leaves=6))
def test_values_and_tails_agree_with_numpy(formula):
    text, values = formula
    try:
        schedule = sarl.schedule(f"min({text}, 1000)")
    except sarl.InputError:
        return
    values = np.minimum(values, 1000)
    assert schedule([1, 7]) == pytest.approx(values[:2])
    if schedule.tail and np.isfinite(values[2]):
        assert values[2] * 1e60**schedule.tail.power == pytest.approx(
            schedule.tail.constant, rel=1e-3
        )


def test_the_bushiest_and_the_deepest_formulas_fit_the_stack():
    bushy, deep, value = "n", "n", 3.0
    for _ in range(6):
        bushy = f"({bushy}+{bushy})"
    for i in range(90):
        deep, value = f"({i}-{deep})", i - value
    assert sarl.schedule(f"1/{bushy}")(3) == 1 / 192
    assert sarl.schedule(f"1/{deep}^2*log(2)")(3) == 1 / value**2 * math.log(2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5 + 0.95*exp(-n/10)", r'at n=1, above 1; try "clip\('),
        ("min(2, 0.5 + t/5000)", r"at t=250\d, above 1"),
        ("max(0, 1 - n/100)", "is 0 in the end"),
        ("1/n - 0.01", "is 0 at n=100"),
        ("min(1, sqrt(5 - n) + 0.1)", "no finite value at n=6"),
        ("min(2, 0.5 + n/1e15)", "is 2 in the end"),
    ],
)
def test_the_range_is_checked(text, message):
    with pytest.raises(sarl.InputError, match=message):
        sarl.QLearning(step_size=text)


def test_fading_to_nothing_is_in_range():
    assert sarl.schedule("1/(1 + exp(n/10 - 5))").require(ANY_STEP)(10**6) == 0
    assert sarl.EpsilonGreedy("max(0, 1 - episode/100)").theory.epsilon == 0


def test_a_run_checks_the_counts_that_were_not_tried():
    spike = sarl.QLearning(step_size="0.1 + max(0, 2 - 9*abs(t - 50001))")
    with pytest.raises(sarl.InputError, match="left its range"):
        sarl.train("FrozenLake-v1", spike, steps=60_000)


def test_a_run_equals_one_with_functions_and_survives_a_file(tmp_path):
    def learner(form):
        alpha, epsilon = list(TYPED)[1::-1]
        steps = {0: form(alpha), 4: "1/n", "default": form(epsilon)}
        return sarl.QLearning(step_size=steps, explore=sarl.EpsilonGreedy(form(epsilon)))

    functions = learner(lambda text: sarl.schedule(TYPED[text], count="episode"))
    sarl.train("FrozenLake-v1", learner(str), steps=2000).save(tmp_path / "run.sarl")
    resumed = sarl.resume(tmp_path / "run.sarl", 3000)
    assert resumed.Q.any()
    np.testing.assert_array_equal(resumed.Q, sarl.train("FrozenLake-v1", functions, steps=5000).Q)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda e: 1 / e, "episode"),
        (lambda t: 1 / t, "t"),
        (lambda step: 1 / step, "t"),
    ],
)
def test_a_function_counts_visits_unless_it_names_episodes(function, count):
    with pytest.warns(sarl.Notice, match=f'count="{count}"'):
        assert sarl.QLearning(step_size=function).schedule.count == "n"
    with warnings.catch_warnings(action="error"):
        sarl.QLearning(step_size=sarl.schedule([function], count="n"))
        sarl.EpsilonGreedy(sarl.schedule(function, count=count))
        sarl.QLearning(step_size=lambda visits: 1 / visits)
