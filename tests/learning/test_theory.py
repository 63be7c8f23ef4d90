"""The theorems' settings and bounds, against the paper's formulas evaluated with mpmath."""

import json
from fractions import Fraction

import mpmath as mp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from tdserve.learning import ALGORITHMS
from tdserve.learning.theory import TheoryRequest, advise

# Small enough in its constants that every bound is a float.
PROBLEM = {
    "discount": 0.1,
    "mu": 0.45,
    "size": 2,
    "fixed_point_norm": 1.5,
    "initial_theta_norm": 0.25,
    "mixing_bound": 3.0,
    "confidence": 0.99,
    "mixing_rate": 0.995,
    "mixing_factor": 2.0,
    "radius": 4.0,
}
BETA, MU, D, STAR, START, B, CONFIDENCE, RHO, RHO_FACTOR, H = map(mp.mpf, PROBLEM.values())
C = 6 * D * B * ((START + D + STAR) / (1 - BETA)) ** 2
LOG = mp.log(1 / (1 - CONFIDENCE))


def ask(**fields):
    return advise(TheoryRequest(**fields))


def schedule(advice, number=mp.mpf):
    return (number(advice.config["step_size"][name]) for name in ("c0", "c", "alpha"))


def close(number):
    return pytest.approx(float(number), rel=1e-9, abs=0)


def test_settings_for_a_case_worked_by_hand():
    # μ(1 − β) = 1/8 and 2(1 + β)² = 9/2, so steps must stay below 1/36.
    reply = ask(discount=0.5, mu=0.25, size=2)
    assert reply.td.config == {
        "algorithm": "td",
        "step_size": {"c0": 0.025, "c": 640, "alpha": 1},
    }
    assert reply.averaged_td.config == {
        "algorithm": "averaged_td",
        "step_size": {"c0": 0.5, "c": 2, "alpha": 0.75},
        "averaging": "uniform",
    }
    assert reply.averaged_td.burn_in == 93  # 2 (18^(4/3) − 1) = 92.3
    assert reply.ctd.config == {
        "algorithm": "ctd",
        "step_size": 1 / 24,
        "epoch_length": 384,
        "centering": "epoch",
        "radius": None,
    }
    assert reply.ctd.contraction == 0.5


@given(st.integers(0, 999).map(lambda k: k / 1000), st.floats(1e-4, 10), st.integers(1, 4))
def test_settings_meet_the_conditions_in_exact_arithmetic(discount, mu, d):
    reply = ask(discount=discount, mu=mu, size=d)
    beta, mu = Fraction(discount), Fraction(mu)
    limit = mu * (1 - beta) / (2 * (1 + beta) ** 2)

    c0, c, _ = schedule(reply.td, Fraction)
    assert c0 < limit
    assert mu * (1 - beta) * c0 * c > 1

    (c0, c, _), n0 = schedule(reply.averaged_td, Fraction), reply.averaged_td.burn_in
    if n0 is not None:
        assert c0**4 * (c / (c + n0)) ** 3 <= limit**4
        assert n0 == 0 or c0**4 * (c / (c + n0 - 1)) ** 3 > limit**4

    gamma, length = Fraction(reply.ctd.config["step_size"]), reply.ctd.config["epoch_length"]
    c1 = (1 / (2 * mu * gamma * length) + gamma * d**2 / 2) / (1 - beta - d**2 * gamma / 2)
    assert reply.ctd.contraction == close(c1)
    assert 0 < c1 < 0.500001


@pytest.mark.parametrize("n", [1, 1000, 10**12])
def test_theorem_1(n):
    td = ask(**PROBLEM, transitions=n).td
    c0, c, _ = schedule(td)
    gap = MU * (1 - BETA) * c0 * c - 1
    k1 = mp.sqrt(
        c * (START + STAR + C) / (n + c) ** gap + ((1 + STAR) * c0**2 * c**2 + C * c0 * c) / gap
    )
    k2 = c0 * c * B * mp.sqrt(2 * (2 + c0 * c) * (1 + BETA * (3 - BETA)) * LOG) / mp.sqrt(gap) + k1
    assert td.expectation_bound == close(k1 / mp.sqrt(n + c))
    assert td.probability_bound == close(k2 / mp.sqrt(n + c))


@pytest.mark.parametrize("n", [1000, 10**15])
def test_theorem_2(n):
    advice = ask(**PROBLEM, transitions=n).averaged_td
    (c0, c, alpha), n0 = schedule(advice), advice.burn_in
    rate = MU * (1 - BETA) * c0 * c**alpha
    early = c0 * c**alpha * (c + n0) ** (1 - alpha)
    growth = (1 + D * early) * mp.exp(2 * (1 + BETA) * early)

    def term(k):
        return mp.exp(-rate / (2 - 2 * alpha) * ((k + c) ** (1 - alpha) - (c + n0) ** (1 - alpha)))

    series = mp.quad(term, [0, *(10**power for power in range(9))])
    mean = (
        n0 * (growth + STAR) / n
        + (growth + STAR + C) / n * series
        + (mp.sqrt(1 + STAR) * c**alpha * c0 + mp.sqrt(C * c0 * c**alpha))
        * (rate / (1 - alpha)) ** (-alpha * (1 + 2 * alpha) / (2 * (1 - alpha)))
        * (n + c) ** (-alpha / 2)
    )
    squares = (
        (1 + mp.zeta(2 * alpha))
        * (1 + BETA * (3 - BETA))
        * B
        * (2 / (MU * (1 - BETA) * n)) ** 2
        * (3**alpha + (4 * alpha / rate + 2**alpha / alpha) ** 2)
        * n
    )
    assert advice.expectation_bound == close(mean)
    deviation = advice.probability_bound - advice.expectation_bound
    assert deviation == pytest.approx(float(mp.sqrt(2 * squares * LOG)), rel=1e-3)


def test_theorem_2_is_silent_until_the_step_is_small():
    n0 = ask(**PROBLEM).averaged_td.burn_in
    early = ask(**PROBLEM, transitions=n0)
    assert early.averaged_td.expectation_bound is None
    assert early.notes == [f"averaged_td: the bounds hold only after {n0} transitions."]
    assert ask(**PROBLEM, transitions=n0 + 1).notes == []


@pytest.mark.parametrize("rho", [0.0, 0.995])
@pytest.mark.parametrize("epochs", [0, 1, 40])
def test_theorem_3(rho, epochs):
    length = ask(**PROBLEM).ctd.config["epoch_length"]
    ctd = ask(**PROBLEM | {"mixing_rate": rho}, transitions=epochs * length + 5).ctd
    gamma, c1 = mp.mpf(ctd.config["step_size"]), mp.mpf(ctd.contraction)
    c2 = gamma / (length * (1 - BETA - D**2 * gamma / 2))
    mixing = RHO_FACTOR * length * c2 * H * (5 * gamma + 4) * max(c1, rho**length) ** (epochs - 1)
    expected = c1**epochs * (START + STAR) ** 2 + (mixing if epochs else 0)
    assert ctd.squared_value_error_bound == close(expected)
    assert ctd.config["radius"] == H


def test_notes_name_the_missing_constants():
    reply = ask(discount=0.5, mu=0.25, size=2, transitions=10**6, fixed_point_norm=1, radius=2)
    assert reply.td.expectation_bound is reply.ctd.squared_value_error_bound is None
    assert reply.notes == [
        "td: for a bound, also give mixing_bound.",
        "averaged_td: for a bound, also give mixing_bound.",
        "ctd: for a bound, also give mixing_rate, mixing_factor.",
    ]


def test_a_bound_that_overflows_is_null():
    reply = ask(**PROBLEM | {"discount": 0.9, "mu": 1e-4}, transitions=10**9)
    assert reply.averaged_td.expectation_bound is reply.averaged_td.probability_bound is None
    assert "averaged_td: a bound is above 1e308, and so says nothing." in reply.notes


def test_a_constant_may_overflow_where_its_bound_does_not():
    # C is about 10⁴⁰², and the bound grows as its square root.
    large, larger = (
        ask(**PROBLEM | {"fixed_point_norm": norm, "radius": None}, transitions=10).td
        for norm in (1e100, 1e200)
    )
    assert larger.expectation_bound == close(large.expectation_bound * 1e100)


def test_features_too_long_for_the_theorems_get_a_note_and_an_answer():
    reply = ask(discount=0.9, mu=3.18, size=1)
    assert "norm above 1" in reply.notes[0]
    assert reply.ctd.config["epoch_length"] == 189


def test_a_long_epoch_gets_a_note():
    notes = ask(discount=0.75, mu=2**-12, size=4).notes
    assert any("will not move for 6,291,456 transitions" in note for note in notes)


MAGNITUDES = st.floats(0, 1e150)
FRACTIONS = st.floats(0, 1, exclude_max=True)


@given(
    discount=FRACTIONS,
    mu=st.floats(1e-30, 1e30) | st.floats(1e-3, 1),
    size=st.integers(1, 2**53) | st.integers(1, 3),
    transitions=st.integers(1, 2**53),
    fixed_point_norm=MAGNITUDES,
    initial_theta_norm=MAGNITUDES,
    mixing_bound=MAGNITUDES,
    confidence=FRACTIONS.filter(bool),
    mixing_rate=FRACTIONS,
    mixing_factor=MAGNITUDES,
)
def test_every_valid_request_gets_finite_bounds_and_usable_settings(**fields):
    radius = max(fields["fixed_point_norm"], fields["initial_theta_norm"], 1.0)
    reply = ask(**fields, radius=radius)
    json.dumps(reply.model_dump(), allow_nan=False)
    for name, advice in reply.model_dump(exclude={"notes"}).items():
        assert (None in advice.values()) == any(note.startswith(name) for note in reply.notes)
        if config := advice["config"]:
            assert ALGORITHMS[name].Settings(**config).algorithm == name


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"discount": 1}, "need a discount below 1.*leave step_size out"),
        ({"mu": 0}, "positive mu.*Drop features"),
        ({"mu": float("nan")}, "finite"),
        ({"size": True}, "valid integer"),
        ({"radius": 1}, "raise radius to at least 1.5"),
        ({"beta": 0.9}, "Extra inputs"),
    ],
)
def test_bad_requests_are_explained(change, complaint):
    with pytest.raises(ValidationError, match=complaint):
        ask(**PROBLEM | change)
