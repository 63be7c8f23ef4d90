import pytest
from pydantic import ValidationError

from tdserve.errors import InvalidRequest, LimitExceeded
from tdserve.learning import ALGORITHMS
from tdserve.limits import Limits
from tests.learning.streams import arbitrary, every_form, laid_out
from tests.support.learners import new_learner


def resolved(capacity=3, *, algorithm, **config):
    return ALGORITHMS[algorithm].Settings(**config).resolve(capacity)


@every_form
def test_a_resolved_config_can_be_sent_again(form):
    settings = resolved(**{name: value for name, value in form.items() if name != "rules"})
    config = settings.model_dump(mode="json")
    assert resolved(**config) == settings
    unset = {name for name, value in config.items() if value is None}
    assert unset <= {"initial_theta", "half_life", "radius"}


@pytest.mark.parametrize(
    ("step_size", "averaging", "centering"), [("auto", "recent", "pooled"), (1, "uniform", "epoch")]
)
def test_a_step_size_selects_the_papers_forms(step_size, averaging, centering):
    assert resolved(algorithm="averaged_td", step_size=step_size).averaging == averaging
    assert resolved(algorithm="ctd", step_size=step_size).centering == centering


def test_statistics_follow_the_size():
    assert resolved(1024, algorithm="td").statistics
    assert not resolved(1025, algorithm="td").statistics
    assert resolved(4096, algorithm="lstd").statistics
    for config in {"algorithm": "lstd"}, {"algorithm": "td", "statistics": True}:
        with pytest.raises(LimitExceeded, match="at most 4,096"):
            resolved(4097, **config)


@pytest.mark.parametrize(("active", "default"), [(1, True), (64, True), (65, False)])
def test_tables_and_tile_codes_have_statistics_at_any_size(active, default):
    assert ALGORITHMS["td"].Settings().resolve(2**22, active).statistics == default
    assert ALGORITHMS["lstd"].Settings().resolve(2**22, active).statistics


def test_the_anchor_needs_statistics_and_leaves_the_papers_form_alone():
    assert resolved(algorithm="averaged_td").anchored
    assert not resolved(algorithm="averaged_td", step_size=0.1).anchored
    assert not resolved(1025, algorithm="averaged_td").anchored
    with pytest.raises(InvalidRequest, match="Set statistics to true"):
        resolved(1025, algorithm="averaged_td", anchored=True)


@pytest.mark.parametrize(
    "config",
    [
        *({"step_size": bad} for bad in (0, -1, True, "0.1", None, float("nan"), float("inf"))),
        {"step_size": {"c0": 1, "c": 0, "alpha": 1}},
        {"step_size": {"c0": 1, "c": 1, "alpha": 1.5}},
        {"step_size": {"c0": 1, "c": 1, "beta": 1}},
        {"epoch_length": 0},
        {"epoch_length": 1.5},
        {"radius": 0},
        {"seed": -1},
        {"seed": 2**63},
        {"statistics": 1},
        {"initial_theta": [1e200, 0, 0]},
        {"averaging": "recent"},
    ],
    ids=str,
)
def test_a_bad_setting_gets_one_error(config):
    with pytest.raises(ValidationError) as refusal:
        resolved(algorithm="ctd", **config)
    assert [error["loc"][0] for error in refusal.value.errors()] == list(config)


def test_settings_that_contradict_the_session():
    with pytest.raises(InvalidRequest, match="Give 3"):
        resolved(algorithm="td", initial_theta=[1, 2])
    with pytest.raises(InvalidRequest, match="statistics"):
        resolved(algorithm="lstd", statistics=False)


def test_memory_limits():
    small = Limits(max_session_bytes=2**20, max_epoch_bytes=2**16)
    with pytest.raises(LimitExceeded, match="TDSERVE_MAX_SESSION_BYTES"):
        new_learner(2**40, True, limits=small)
    with pytest.raises(LimitExceeded, match="TDSERVE_MAX_SESSION_BYTES"):
        new_learner(0, True, capacity=1024, limits=small).grow(1000)
    with pytest.raises(LimitExceeded, match="epoch_length"):
        new_learner(64, algorithm="ctd", limits=small)
    wide_rows = new_learner(
        64, True, algorithm="ctd", step_size=1e-3, epoch_length=500, limits=small
    )
    with pytest.raises(LimitExceeded, match="epoch_length"):
        wide_rows.update(laid_out(arbitrary(400, 64), sparse=True))
