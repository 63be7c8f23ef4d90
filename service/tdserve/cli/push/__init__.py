"""`tdserve push`. The work is in `job`, which loads pyarrow only when the command runs."""

from typing import Annotated, Literal

import typer

from tdserve.cli.connection import Key, Name, Url, connect

_COLUMNS = "Names with commas between them, or a pattern such as 'x_*'."


def push(
    name: Name,
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="CSV, TSV, JSON, JSON Lines, Parquet, Arrow or .npz, gzipped or not; "
            "- is standard input.",
        ),
    ],
    discount: Annotated[
        float | None, typer.Option(help="Create the session, if it is missing, with this discount.")
    ] = None,
    algorithm: Annotated[str | None, typer.Option(help="A new session's algorithm.")] = None,
    features: Annotated[
        str | None,
        typer.Option(
            metavar="JSON",
            help="A new session's features, or just their kind. What is left out is inferred.",
        ),
    ] = None,
    trace_decay: Annotated[
        float | None, typer.Option(help="A new session's λ, from 0 to 1.")
    ] = None,
    half_life: Annotated[
        float | None,
        typer.Option(
            metavar="TRANSITIONS",
            help="For a new session, after how many transitions a row counts half.",
            show_default="nothing is forgotten",
        ),
    ] = None,
    terminal_states: Annotated[
        str | None,
        typer.Option(metavar="LABELS", help="For a new table, the labels at which episodes end."),
    ] = None,
    obs: Annotated[
        str | None, typer.Option(metavar="COLS", help=f"The observation. {_COLUMNS}")
    ] = None,
    next_obs: Annotated[
        str | None,
        typer.Option(metavar="COLS", help="The next observation; without one, rows are paired."),
    ] = None,
    reward: Annotated[str | None, typer.Option(metavar="COL", help="The reward.")] = None,
    terminated: Annotated[
        str | None, typer.Option(metavar="COL", help="Set where an episode reached its end.")
    ] = None,
    truncated: Annotated[
        str | None, typer.Option(metavar="COL", help="Set where an episode was cut short.")
    ] = None,
    episode: Annotated[
        str | None,
        typer.Option(metavar="COLS", help="Whose row it is. Episodes may be interleaved."),
    ] = None,
    episode_end: Annotated[
        Literal["terminated", "truncated"] | None,
        typer.Option(
            help="What an episode's last row is, when no flag on it says.",
            show_default="terminated, unless the file has a terminated column",
        ),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The text's encoding, such as windows-1251.")
    ] = None,
    again: Annotated[
        bool, typer.Option("--again", help="Count the file once more, though it was pushed before.")
    ] = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """Check a file of transitions, send it to a session, and print the session's warnings.

    An interrupted push resumes when it is run again, and a file that was pushed before counts once.
    """
    from tdserve.cli.push.job import run
    from tdserve.cli.push.options import Options

    columns = {
        "obs": obs,
        "next_obs": next_obs,
        "reward": reward,
        "terminated": terminated,
        "truncated": truncated,
        "episode": episode,
    }
    chosen = {role: names for role, names in columns.items() if names is not None}
    options = Options(
        discount,
        algorithm,
        features,
        chosen,
        episode_end,
        encoding,
        again,
        trace_decay,
        terminal_states,
        half_life,
    )
    with connect(url, key) as client:
        run(client, name, file, options)
