"""Which daemon may write what.

The markets are divided into shares, and the table `owners` names the daemon that holds each.
Every commit locks its daemon's rows there first, so nothing is written after a share has moved.
"""

import uuid
from collections.abc import Set

from sqlalchemy import Connection, select

from .errors import Fenced
from .schema import owners
from .statements import upsert_rows


class Tenure:
    def __init__(self) -> None:
        self.owner = uuid.uuid4().hex
        self.shares: frozenset[int] = frozenset()
        self.commits = 0
        self.takeovers = 0  # claims of shares that were not ours
        self.is_partial = False  # whether other daemons hold the other shares

    def still_held(self, connection: Connection) -> frozenset[int]:
        mine = select(owners.c.share).where(owners.c.owner == self.owner)
        return self.shares.intersection(connection.scalars(mine))

    def claim(self, connection: Connection, shares: Set[int]) -> frozenset[int]:
        """Returns those that nobody else has held in the meantime."""
        connection.execute(select(owners).where(owners.c.share.in_(shares)).with_for_update())
        kept = self.still_held(connection) & shares
        self.takeovers += kept != shares
        if shares:
            rows = [(share, self.owner, 0) for share in sorted(shares)]
            upsert_rows(connection, owners, rows)
        return kept

    def admits(self, connection: Connection) -> bool:
        """Number the next commit. False if it went through before, and only its answer was lost."""
        mine = owners.c.share.in_(self.shares)
        rows = connection.execute(
            select(owners).where(mine).order_by("share").with_for_update()
        ).all()
        if lost := sorted(self.shares - {row.share for row in rows if row.owner == self.owner}):
            raise Fenced(
                f"another daemon has taken over share {', '.join(map(str, lost))} of the markets"
            )
        if any(row.commits > self.commits for row in rows):
            return False
        connection.execute(owners.update().where(mine).values(commits=self.commits + 1))
        return True
