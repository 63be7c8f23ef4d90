"""Entries and snapshots may now be of format 2. Those of format 1 are converted as they are read.

No table changes. The revision makes the first release refuse the database when it starts, where it
would otherwise call sound sessions damaged.
"""

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    pass
