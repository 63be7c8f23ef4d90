"""`tdserve push`. What loads pyarrow is imported only when the command runs."""

from typing import Annotated, Literal

import typer

from tdserve.cli.connection import Key, Name, Url, connect

_COLUMNS = "Names with commas between them, a pattern such as 'x_*', or a range such as c3..c9."


def push(
    name: Name,
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="CSV or other delimited text, JSON, JSON Lines, a spreadsheet, Parquet, Arrow, "
            ".npz or a Minari folder; - is standard input.",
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
    period: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The discount applies to this long, such as 1d."),
    ] = None,
    episode_timeout: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="An episode that is silent for this long has ended."),
    ] = None,
    off_policy: Annotated[
        bool, typer.Option("--off-policy", help="Value another policy, by each row's ratio.")
    ] = False,
    actions: Annotated[
        str | None,
        typer.Option(
            metavar="N|LABELS|auto",
            help="Estimate a value for each action: their count, their labels, or the file's.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Any other setting; may be repeated."),
    ] = None,
    obs: Annotated[
        str | None, typer.Option(metavar="COLS", help=f"The observation. {_COLUMNS}")
    ] = None,
    next_obs: Annotated[
        str | None,
        typer.Option(metavar="COLS", help="The next observation; without one, rows are paired."),
    ] = None,
    reward: Annotated[
        str | None, typer.Option(metavar="COL", help="The reward, or a number for every row.")
    ] = None,
    terminated: Annotated[
        str | None, typer.Option(metavar="COL", help="Set where an episode reached its end.")
    ] = None,
    truncated: Annotated[
        str | None, typer.Option(metavar="COL", help="Set where an episode was cut short.")
    ] = None,
    first: Annotated[
        str | None, typer.Option(metavar="COL", help="Set on an episode's first row.")
    ] = None,
    last: Annotated[
        str | None, typer.Option(metavar="COL", help="Set on its last row, however it ended.")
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
    time: Annotated[
        str | None,
        typer.Option(metavar="COL", help="Numbers or dates that order each episode's rows."),
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        typer.Option(help="How to read a date such as 01/02/03, where the file does not show it."),
    ] = None,
    row_discount: Annotated[
        str | None, typer.Option(metavar="COL", help="Replaces the discount; '' for none.")
    ] = None,
    discount_mask: Annotated[
        str | None, typer.Option(metavar="COL", help="Multiplies the discount.")
    ] = None,
    ratio: Annotated[
        str | None, typer.Option(metavar="COL", help="With --off-policy, the importance ratio.")
    ] = None,
    target_prob: Annotated[
        str | None,
        typer.Option(metavar="COL", help="The action's chance under the policy to be valued."),
    ] = None,
    action_prob: Annotated[
        str | None, typer.Option(metavar="COL", help="Its chance under the policy that acted.")
    ] = None,
    action_logp: Annotated[
        str | None, typer.Option(metavar="COL", help="The logarithm of that.")
    ] = None,
    action: Annotated[
        str | None, typer.Option(metavar="COL", help="With --actions, the one that was taken.")
    ] = None,
    next_action: Annotated[
        str | None,
        typer.Option(
            metavar="COL",
            help="What the policy to be valued does at the next observation.",
            show_default="what the episode's next row did",
        ),
    ] = None,
    next_action_probs: Annotated[
        str | None,
        typer.Option(metavar="COLS", help="Its chance of each action there, in their order."),
    ] = None,
    action_probs: Annotated[
        str | None, typer.Option(metavar="COLS", help="The same at the row's own observation.")
    ] = None,
    skip_incomplete: Annotated[
        bool,
        typer.Option("--skip-incomplete", help="Leave out rows with a blank or NA that matters."),
    ] = False,
    skip_recent: Annotated[
        bool,
        typer.Option(
            "--skip-recent",
            help="Leave out the steps within one --episode-timeout of the file's end.",
        ),
    ] = False,
    sql: Annotated[
        str | None,
        typer.Option(metavar="QUERY", help="Push the result of a DuckDB query on the table log."),
    ] = None,
    no_header: Annotated[
        bool, typer.Option("--no-header", help="The file has none; its columns are c1, c2, ...")
    ] = False,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="A workbook's sheet.")] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The text's encoding, such as windows-1251.")
    ] = None,
    append: Annotated[
        bool,
        typer.Option("--append", help="Send only the rows that are new, and leave episodes open."),
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the reading and the first transitions only.")
    ] = False,
    again: Annotated[
        bool, typer.Option("--again", help="Count the file once more, though it was pushed before.")
    ] = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """Check a log, send it to a session, and print the session's warnings.

    An interrupted push resumes when it is run again, and a file that was pushed before counts once.
    """
    flags = dict(locals())
    from tdserve.cli.push_output import push_aloud
    from tdserve.pushing.options import options_from

    options = options_from(flags)
    with connect(url, key) as client:
        push_aloud(client, name, file, options)
