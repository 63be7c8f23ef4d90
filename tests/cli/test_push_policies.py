"""Ratios and actions, from logs of every shape, against the fixed point in plain NumPy."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from tdserve.errors import Problem
from tdserve.pushing import endings, pairing, shelf
from tests.support.covering import every_pair

DISCOUNT = 0.9
LSTD = f"--discount {DISCOUNT} --algorithm lstd"
MOVES = ["up", "left", "right"]
ACTIONS = f"{LSTD} --actions {','.join(MOVES)}"
# In each of four states.
ACTS = np.array([[0.2, 0.3, 0.5], [0.4, 0.4, 0.2], [0.3, 0.3, 0.4], [0.5, 0.25, 0.25]])
WANTS = np.array([[0.7, 0.3, 0.0], [0.1, 0.1, 0.8], [0.0, 1.0, 0.0], [0.2, 0.5, 0.3]])
CORE = ["episode", "state", "action", "reward", "terminated", "truncated"]


def simulate(episodes=60):
    """Interleaved episodes, of which some terminate, some are truncated and some just stop."""
    rng, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        state, time = rng.integers(4), 1000 + 50 * rng.random()
        for step in range(length := rng.integers(8, 20)):
            action = rng.choice(3, p=ACTS[state])
            after, is_last = (state + action + rng.integers(2)) % 4, step == length - 1
            rows.append(
                {
                    "episode": episode,
                    "time": (time := time + rng.random()),
                    "state": state,
                    "action": MOVES[action],
                    "reward": round(state - action + rng.normal(), 3),
                    "next_state": after,
                    "terminated": is_last and episode % 3 == 0,
                    "truncated": is_last and episode % 3 == 1,
                    "pscore": ACTS[state, action],
                    "target_prob": WANTS[state, action],
                }
            )
            state = after
    return pd.DataFrame(rows).sort_values("time", ignore_index=True)


LOG = simulate()
FOLLOWING = LOG.groupby("episode").action.shift(-1)
STEPS = LOG[FOLLOWING.notna() | LOG.terminated]
"""Those that need no row that the log lacks."""
GREEDY = np.array(MOVES)[WANTS.argmax(axis=1)]


def hot(cells, labels):
    return (np.asarray(cells, object)[:, None] == np.array(labels, object)).astype(float)


def solve(here, there, steps, weights=1, discount=DISCOUNT):
    there = there * ~steps.terminated.to_numpy()[:, None]
    weighted = here.T * np.asarray(weights)
    return np.linalg.solve(weighted @ (here - discount * there), weighted @ steps.reward)


def by_ratios(steps):
    here, there = hot(steps.state, range(4)), hot(steps.next_state, range(4))
    values = solve(here, there, steps, steps.target_prob / steps.pscore)
    return pytest.approx({str(state): value for state, value in enumerate(values)}, abs=1e-3)


def in_blocks(chances, features):
    return (chances[:, :, None] * features[:, None, :]).reshape(len(features), -1)


def by_actions(steps, ahead=None):
    ahead = hot(FOLLOWING[steps.index], MOVES) if ahead is None else ahead
    here = in_blocks(hot(steps.action, MOVES), hot(steps.state, range(4)))
    values = solve(here, in_blocks(ahead, hot(steps.next_state, range(4))), steps)
    keys = [(str(state), move) for move in MOVES for state in range(4)]
    return pytest.approx(dict(zip(keys, values, strict=True)), abs=1e-3)


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


@pytest.fixture
def action_values(client, name):
    return lambda: {
        (row.state, row.action): row.value for row in client.session(name).values().states
    }


@pytest.fixture
def refusal(command, client, name):
    def run(content, options):
        with pytest.raises(Problem) as caught:
            command(content, options)
        assert name not in [session.name for session in client.sessions()]
        return str(caught.value)

    return run


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (LOG, "--off-policy"),
        (LOG.assign(ratio=LOG.target_prob / LOG.pscore, pscore=1), "--set off_policy=true"),
        (LOG.assign(w=LOG.target_prob / LOG.pscore, pscore=1), "--off-policy --ratio w"),
        (
            LOG.assign(l=np.log(LOG.pscore), p=LOG.target_prob, ratio=1, pscore=1, target_prob=1),
            "--off-policy --action-logp l --target-prob p",
        ),
    ],
)
@pytest.mark.parametrize("paired", [False, True])
def test_ratios(command, values, frame, options, paired):
    said = command(csv(frame.drop(columns=["next_state"] * paired)), f"{LSTD} {options}")
    assert values() == by_ratios(STEPS if paired else LOG)
    assert said.err == ""


@pytest.mark.parametrize("filler", [np.nan, 0])
def test_a_truncated_row_needs_no_ratio(command, values, filler):
    frame = LOG.assign(pscore=LOG.pscore.mask(LOG.truncated, filler)).drop(columns="next_state")
    command(csv(frame, na_rep="NA"), f"{LSTD} --off-policy")
    assert values() == by_ratios(STEPS)


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_next_action_is_the_next_rows(command, action_values, monkeypatch, paired, shuffled):
    monkeypatch.setattr(shelf, "PILE_BYTES", 20_000)
    monkeypatch.setattr(pairing, "OPEN_BYTES", 10_000)
    monkeypatch.setattr(endings, "SHARE_ROWS", 300)
    frame = LOG[[*CORE, "time", *["next_state"] * (not paired)]]
    frame = frame.sample(frac=1, random_state=0) if shuffled else frame
    said = command(csv(frame), f"{ACTIONS} --time time")
    assert action_values() == by_actions(STEPS)
    assert ("starts at 40 rows" if paired else "Left out 40 steps") in said.out
    assert said.err == ""


def spread(stem, chances):
    return {f"{stem}_{move}": chances[:, place] for place, move in enumerate(MOVES)}


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"next_action_probs": WANTS[LOG.next_state].tolist()}, ""),
        (spread("next_action_probs", WANTS[LOG.next_state]), ""),
        (spread("p", WANTS[LOG.next_state]), "--next-action-probs p_*"),
        ({"action_probs": WANTS[LOG.state].tolist()}, ""),
        (spread("p", WANTS[LOG.state]) | {"next_action": FOLLOWING}, "--action-probs p_*"),
    ],
)
@pytest.mark.parametrize("paired", [False, True])
def test_the_policy_as_probabilities(command, action_values, columns, options, paired):
    frame = LOG[CORE + ["next_state"] * (not paired)].assign(**columns)
    command(csv(frame), f"{ACTIONS} {options}")
    steps = LOG if "next" in (options or str(columns.keys())) and not paired else STEPS
    assert action_values() == by_actions(steps, WANTS[steps.next_state])


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet", "sql"])
def test_a_next_action_with_gaps_at_the_ends(command, action_values, form):
    frame = LOG[[*CORE, "next_state"]].rename(columns={"action": "move"})
    frame["next_move"] = pd.Series(GREEDY[LOG.next_state]).mask(FOLLOWING.isna())
    content = {"parquet": frame.to_parquet(), "jsonl": frame.to_json(orient="records", lines=True)}
    query = "--sql 'SELECT * FROM log'" * (form == "sql")
    said = command(
        content.get(form, csv(frame)), f"{LSTD} --actions auto --action move {query}", called="log"
    )
    assert action_values() == by_actions(STEPS, hot(GREEDY[STEPS.next_state], MOVES))
    assert 'actions ["left", "right", "up"]' in said.out


@pytest.mark.parametrize("form", ["jsonl", "parquet"])
def test_probabilities_by_label(command, action_values, form):
    chances = [dict(zip(MOVES, row, strict=True)) for row in WANTS[LOG.next_state].tolist()]
    frame = LOG[[*CORE, "next_state"]].assign(next_action_probs=chances)
    lines = frame.to_json(orient="records", lines=True)
    command(lines if form == "jsonl" else frame.to_parquet(), f"{LSTD} --actions auto", called="l")
    assert action_values() == by_actions(LOG, WANTS[LOG.next_state])


def test_arrays_with_one_more_action(command):
    np.savez(out := io.BytesIO(), obs=[0, 1, 2], actions=[1, 0, 1], rewards=[1, 2])
    assert command(out.getvalue(), f"{LSTD} --dry-run", called="log.npz").err == ""
    for query in ("", "--sql 'SELECT * FROM log'"):
        said = command(out.getvalue(), f"{LSTD} --actions 2 {query} --dry-run", called="log.npz")
        assert "gives 2 transitions" in said.out


def with_closing_rows():
    """Each episode has one more row, with its last observation and no action."""
    last = LOG[FOLLOWING.isna()]
    closing = last.assign(state=last.next_state, action=None, pscore=None, reward=0)
    rows = [LOG.assign(terminated=False, truncated=False), closing.assign(time=last.time + 0.5)]
    return pd.concat(rows).sort_values("time").drop(columns="next_state")


def test_closing_rows_with_no_action(command, action_values):
    said = command(csv(with_closing_rows()[CORE]), ACTIONS)
    assert action_values() == by_actions(STEPS)
    assert "Left out 40 steps" in said.out


def test_closing_rows_with_no_ratio(command, values):
    command(csv(with_closing_rows()), f"{LSTD} --off-policy")
    assert values() == by_ratios(LOG)


@pytest.mark.parametrize(
    ("options", "shape", "first"),
    every_pair(
        [ACTIONS, f"{LSTD} --off-policy"],
        ["own", "paired", "closing"],
        ["--append", "--episode-end truncated"],
    ),
)
def test_a_growing_log(command, values, action_values, options, shape, first):
    frame = {"own": LOG, "paired": LOG.drop(columns="next_state")}.get(shape)
    if frame is None:
        frame = with_closing_rows()
        frame = frame.assign(truncated=frame.action.isna() & ~frame.terminated)
    else:  # So that no row is kept back in the end.
        frame = frame.assign(truncated=FOLLOWING.isna() & ~LOG.terminated)
    command(csv(frame[:150]), f"{options} {first}")
    for rows in (151, 400, 401, len(frame)):
        command(csv(frame[:rows]), "--append")
    if options == ACTIONS:
        assert action_values() == by_actions(STEPS)
    else:
        assert values() == by_ratios(STEPS if shape == "paired" else LOG)
    assert "nothing was added" in command(csv(frame), "--append").out


def test_a_step_that_was_sent_cannot_be_left_out(command):
    log = "episode,state,action,reward,done\n1,a,up,1,0\n"
    command(log, f"{ACTIONS} --append")
    with pytest.raises(Problem, match="line 3, column 'action': This new row has no action"):
        command(log + "1,b,,0,1\n", "--append")


def test_skipping_rows_with_no_ratio(command, values):
    gaps = LOG.index % 50 == 7
    frame = LOG.assign(pscore=LOG.pscore.mask(gaps), reward=LOG.reward.mask(LOG.index == 3))
    said = command(csv(frame), f"{LSTD} --off-policy --skip-incomplete")
    assert values() == by_ratios(LOG[~gaps].drop(3))
    assert f"1 in 'reward', {gaps.sum()} in 'pscore'" in said.out


def test_skipping_keeps_rows_that_need_no_action(command, action_values):
    log = "episode,state,action,reward\n1,a,up,1\n1,x,NA,7\n1,b,up,2\n1,won,,10\n"
    said = command(log, f"{LSTD} --actions up,down --terminal-states won --skip-incomplete")
    assert "Skipped 1 row" in said.out
    expected = {("a", "up"): 1 + 0.9 * 11, ("b", "up"): 11, ("a", "down"): None}
    assert {key: action_values()[key] for key in expected} == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("options", ["--actions 3", "--off-policy"])
def test_scope_rls_arrays(command, client, name, values, options):
    log = LOG.sort_values("episode", kind="stable")
    is_cut = FOLLOWING[log.index].isna() & ~log.terminated
    np.savez(
        out := io.BytesIO(),
        n_actions=3,
        action_type="discrete",
        action=log.action.map(MOVES.index),
        done=log.terminated | is_cut,
        terminal=is_cut,
        **log[["state", "reward", "pscore", "target_prob"]],
    )
    command(out.getvalue(), f"{LSTD} {options}", called="log.npz")
    if options == "--off-policy":
        assert values() == by_ratios(STEPS)
    else:
        rows = client.session(name).values().states
        assert {(r.state, MOVES[int(r.action)]): r.value for r in rows} == by_actions(STEPS)


def test_rllibs_batches(command, client, name, shared_data):
    path = shared_data / "rllib-cartpole" / "large.json"
    keys = ["eps_id", "obs", "new_obs", "actions", "rewards", "dones", "action_prob"]
    batches = [json.loads(line) for line in path.read_text().splitlines()]
    log = pd.DataFrame({key: [cell for b in batches for cell in b[key]] for key in keys})
    log = log.assign(reward=log.rewards, terminated=log.dones)
    here, there = (np.c_[np.stack(log[key]), np.ones(len(log))] for key in ("obs", "new_obs"))
    options = f"""{LSTD} --features '{{"kind": "vector", "bias": true}}'"""

    command(path, f"{options} --actions auto")
    following = log.groupby("eps_id").actions.shift(-1)
    kept = following.notna() | log.dones
    blocks = in_blocks(hot(log.actions, [0, 1]), here), in_blocks(hot(following, [0, 1]), there)
    expected = solve(blocks[0][kept], blocks[1][kept], log[kept])
    assert client.session(name).theta() == pytest.approx(expected, rel=1e-3)

    client.session(name).delete()
    command(path, f"{options} --off-policy --sql 'SELECT *, 0.5 AS target_prob FROM log'")
    expected = solve(here, there, log, 0.5 / log.action_prob)
    assert client.session(name).theta() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("query", ["", "--sql 'SELECT * FROM log'"])
def test_minaris_folder(command, action_values, shared_data, query):
    import h5py

    folder, steps = shared_data / "minari-frozenlake" / "hdf5-v0", []
    with h5py.File(folder / "data" / "main_data.hdf5") as root:
        for group in root.values():
            pairs = list(zip(group["observations"][()], group["actions"][()], strict=False))
            ends = group["terminations"][()]
            steps += zip(pairs, [*pairs[1:], None], group["rewards"][()], ends, strict=True)
    log = pd.DataFrame(steps, columns=["here", "there", "reward", "terminated"])
    log = log[log.there.notna() | log.terminated]
    keys = sorted(set(log.here))
    here, there = (
        np.array([[c == key for key in keys] for c in log[n]], float) for n in ("here", "there")
    )
    said = command(folder, f"{LSTD} --actions 4 {query}")
    found = action_values()
    actual = [found[str(state), str(action)] for state, action in keys]
    assert actual == pytest.approx(solve(here, there, log), abs=1e-3)
    assert "Left out 3 steps" in said.out


PAIRED = "episode,state,action,reward,ratio\n1,a,up,1,1\n1,b,{},2,{}\n1,a,up,3,1\n"
OWN = "state,action,reward,next_state,next_action\na,up,1,b,up\nb,up,1,a,{}\na,up,1,b,up\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (PAIRED.format("up", -1), "--off-policy", "line 3, column 'ratio': Expected a ratio"),
        (PAIRED.format("up", ""), "--off-policy", "line 3, column 'ratio': The row starts a step"),
        (PAIRED.format("", 1), "--actions up,down", "line 3, column 'action': The row starts a"),
        (PAIRED.format("jump", 1), "--actions up,down", "line 3, column 'action': The action 'j"),
        (PAIRED.format(0.25, 1), "--actions auto", "line 3, column 'action': '0.25' does not"),
        (OWN.format(""), "--actions up,down", "line 3, column 'next_action': The row has no next"),
        (OWN.format("up"), "--off-policy", "no ratio or target_prob column"),
        (OWN.format("up"), "--off-policy --actions 2", "not both"),
        (OWN.format("up"), "--actions action", "To name their column, add --action"),
        (OWN.format("up"), "--actions 0", "--actions: give a count"),
        (OWN.format("up"), "--action action", "--action is for a session with --actions"),
        ("s,a,r\nx,1,1\n", "--actions 2", "Name it with --action"),
        ("s,r,target_prob\nx,1,1\n", "--off-policy", "--action-prob or --action-logp"),
        ("s,r,action,action_probs\nx,1,up,[1]\n", "--actions auto", "List them in that order"),
        (
            csv(LOG.drop(columns="episode")),
            "--actions auto",
            "column 'next_state': The row's next observation is not",
        ),
    ],
    ids=lambda value: value[:40],
)
def test_refusals(refusal, content, options, message):
    assert message in refusal(content, f"{LSTD} {options}")


def test_a_late_fault_is_found_past_skipped_rows(refusal):
    log = "state,action,reward,next_state,next_action,action_probs\n"
    log += ",up,1,a,up,\na,up,1,b,,\n,up,1,a,up,\nb,up,1,a,up,\n"
    assert "line 3, column 'next_action'" in refusal(log, f"{ACTIONS} --skip-incomplete")


def test_the_settings_must_agree_with_the_session(command):
    log = "state,action,reward\na,0,1\nb,1,2\na,1,0\n"
    command(log, f"{LSTD} --actions 2")
    for same in ("", "--actions 0,1", "--actions auto", "--set actions=[0,1]"):
        assert "already pushed" in command(log, same).out
    for other in ("--actions 1,0", "--off-policy"):
        with pytest.raises(Problem, match="exists with"):
            command(log, other)


def test_a_range_leaves_the_policy_out_of_the_observation(command):
    log = "x,move,y,next_action,z,reward\n1,0,2,1,3,1\n2,1,3,1,5,1\n"
    said = command(log, f"{LSTD} --actions 2 --action move --obs x..z --dry-run")
    assert "observation 'x', 'y', 'z';" in said.out
    assert ["[1,", "2,", "3]", "0", "[2,", "3,", "5]", "1", "1", "0.9"] in [
        line.split() for line in said.out.splitlines()
    ]


@pytest.mark.parametrize(
    ("columns", "options", "remedy"),
    [
        (["action", "pscore"], "", None),
        (["action", "pscore", "target_prob"], "", "--off-policy"),
        (["action", "pscore", "target_prob"], "--target-prob ''", None),
        (["action", "pscore", "target_prob"], "--actions auto", "--off-policy in place of"),
        (["action", "next_action", "target_prob"], "--actions auto", None),
        (["action", "next_action"], "", "--actions"),
    ],
)
def test_a_policy_that_is_ignored(command, columns, options, remedy):
    frame = LOG.assign(next_action=FOLLOWING)[["episode", "state", "reward", *columns]]
    lines = command(csv(frame), f"{LSTD} {options} --dry-run").err.splitlines()
    assert [remedy in line for line in lines] == [True] * bool(remedy)


def test_warnings_about_next_actions(command):
    pieces = np.sqrt(LOG.groupby("episode").cumcount()).astype(int)
    short = LOG.assign(episode=LOG.episode * 100 + pieces)
    said = command(csv(short[[*CORE, "next_state"]]), f"{ACTIONS} --dry-run")
    assert "of the rows were left out" in said.err
    chances = pd.Series(WANTS[LOG.state].tolist()).mask(LOG.index == 300)
    for gappy in (
        LOG[CORE].assign(next_action=FOLLOWING.mask(LOG.index == 5)),
        LOG[CORE].assign(action_probs=chances),
        LOG[[*CORE, "next_state"]].assign(action_probs=chances),
    ):
        assert "1 step took the next row's" in command(csv(gappy), f"{ACTIONS} --dry-run").err


def test_a_record_keeps_its_statistics_and_knows_its_room(command, client, name):
    frame = LOG[CORE].assign(kind=LOG.action.str[0], action=LOG.index % 40)
    command(csv(frame), f"--discount {DISCOUNT} --actions 40 --obs state,kind")
    config = client.session(name).info().config
    assert config["statistics"]
    more = frame.assign(
        kind=[f"k{n % (config['features']['max_categories'] - 3)}" for n in LOG.index]
    )
    command(csv(more), "--dry-run")
    with pytest.raises(Problem, match="would take the record"):
        command(csv(more.assign(kind=more.kind.mask(LOG.index == 0, "new"))), "--dry-run")


def limited():
    """One state that pays 1, and a chance of just 1 in 4 to terminate at each step."""
    limit, lengths = 3, np.repeat([1, 2, 3, 4], [64, 48, 36, 108])
    rows = [
        (episode, step, "s", "up", 1, "s", step == length, step == limit)
        for episode, length in enumerate(lengths)
        for step in range(1, min(length, limit) + 1)
    ]
    names = ["episode", "step", "state", "action", "reward", "next_state", *CORE[-2:]]
    return pd.DataFrame(rows, columns=names).sort_values(["step", "episode"], ignore_index=True)


LIMITED = limited()
WORTH = pytest.approx(1 / (1 - DISCOUNT * 0.75), abs=1e-3)


@pytest.mark.parametrize(
    ("dropped", "cuts"),
    [([], []), ("truncated", []), ([], [448, 500, 592]), ("truncated", [448, 592])],
)
def test_a_time_limit_does_not_make_ends_likelier(command, action_values, dropped, cuts):
    frame = LIMITED.drop(columns=dropped)
    if not cuts:
        said = command(csv(frame), ACTIONS)
        assert "Left out 144 steps" in said.out
        assert said.err == ""
    for rows in cuts:
        command(csv(frame[:rows]), f"{ACTIONS} --append")
    assert action_values()["s", "up"] == WORTH


def test_ends_that_all_come_at_the_limit_stay(command):
    frame = LIMITED.assign(terminated=LIMITED.terminated & LIMITED.truncated)
    said = command(csv(frame[frame.episode >= 112]), f"{ACTIONS} --dry-run")
    assert "Left out 108 steps" in said.out
    assert "25% of the rows were left out" in said.err


@pytest.mark.parametrize("column", ["next_action", "next_state"])
def test_skipping_only_steps_that_go_on(command, column):
    frame = LIMITED.assign(next_action="up")
    frame.loc[frame.index[~frame.terminated][:40], column] = None
    said = command(csv(frame), f"{ACTIONS} --skip-incomplete --dry-run")
    assert f"about {40 / (len(frame) - 40):.0%} more likely" in said.err


@pytest.mark.parametrize(
    ("changes", "warns"),
    [
        ({}, True),
        ({"terminated": False}, False),
        ({"state": LIMITED.state.mask(LIMITED.terminated, "end")}, False),
        ({"reward": LIMITED.reward.mask(LIMITED.truncated, 0)}, False),
    ],
)
def test_paired_rows_at_a_time_limit(command, changes, warns):
    frame = LIMITED[CORE].assign(**changes)
    said = command(csv(frame), f"{LSTD} --obs state --dry-run")
    assert ("want of a next observation" in said.err) == warns


def with_chances(names):
    return f"state,action,reward,next_state,{names}\na,wait,1,a,0.9,0.1\n"


@pytest.mark.parametrize(
    ("names", "text"),
    [
        ("wait_p,call_p", "*_p"),
        ("pWaitNew,pCallNew", "p*"),
        ("p(wait),p(call)", "p*"),
        ("p00,p01", "p*"),
        ("p_1_new,p_2_new", "p*"),
        ("x_wait,call_y", "call_y,x_wait"),
        ("z,y", "z,y"),
    ],
)
def test_chances_find_their_actions(command, names, text):
    options = f"{LSTD} --actions wait,call --next-action-probs {text} --dry-run"
    assert "wait: 0.9, call: 0.1" in command(with_chances(names), options).out


@pytest.mark.parametrize(
    ("names", "text"), [("p_wait,p_ring", "p_*"), ("p2,p5", "p*"), ("p_call,p_x", "p_call..p_x")]
)
def test_chances_that_show_no_order(refusal, names, text):
    options = f"{LSTD} --actions wait,call --next-action-probs {text}"
    assert "do not show which is for each" in refusal(with_chances(names), options)


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("option", ["--action-probs p_*", "--next-action best"])
def test_an_append_that_forgets_the_policy(command, option, paired):
    frame = LOG[CORE + ["next_state"] * (not paired)]
    frame = frame.assign(best=GREEDY[LOG.next_state], **spread("p", WANTS[LOG.state]))
    command(csv(frame[:100]), f"{ACTIONS} {option} --append")
    with pytest.raises(Problem, match="read in another way"):
        command(csv(frame), "--append")
    assert "first 100 rows came" in command(csv(frame), f"{option} --append").out


@pytest.mark.parametrize("options", ["--actions x,y", "--off-policy"])
@pytest.mark.parametrize("extra", [{}, {"next_state": "z"}, {"truncated": True}])
@pytest.mark.parametrize("more", ["", "--append --skip-incomplete"])
def test_a_bandits_rows_all_count(command, values, action_values, options, extra, more):
    columns = {"state": "a", "action": list("xyx"), "reward": [1, 2, 6], "ratio": [1, 2, 1]}
    frame = pd.DataFrame(columns | extra | {"next_action": None})
    said = command(csv(frame), f"--discount 0 --algorithm lstd {options} {more}")
    assert said.err == ""
    if options == "--off-policy":
        assert values()["a"] == pytest.approx(11 / 4, abs=1e-3)
    else:
        assert [action_values()["a", move] for move in "xy"] == pytest.approx([3.5, 2], abs=1e-3)
