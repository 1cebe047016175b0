"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _key(*names: str, kind: Any = sa.Text) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, primary_key=True, autoincrement=False) for name in names]


def _sale_key() -> list[sa.Column[Any]]:
    return [*_key("market"), *_key("month", kind=sa.Integer), *_key("sale_id")]


def _serial() -> sa.Column[Any]:
    return sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True)


def upgrade() -> None:
    for name, *texts in (
        ("journal", "market", "kind", "payload", "source"),
        ("rejects", "source", "code", "reason", "content"),
    ):
        op.create_table(
            name,
            _serial(),
            *_required(sa.Text, *texts),
            *_required(sa.BigInteger, "position"),
            *_required(sa.Double, "at"),
        )
    op.create_index("journal_by_market", "journal", ["market", "id"])
    op.create_table("offsets", *_key("source"), *_required(sa.BigInteger, "position"))
    op.create_table("reject_counts", *_key("code"), *_required(sa.BigInteger, "count"))
    op.create_table("screened", *_sale_key(), *_required(sa.Text, "code", "reason"))
    op.create_table(
        "markets",
        *_key("market"),
        *_required(sa.Text, "status"),
        *_required(sa.LargeBinary, "state"),
    )
    op.create_table("sales", *_sale_key(), *_required(sa.Text, "versions"), sqlite_with_rowid=False)
    op.create_index("sales_by_id", "sales", ["market", "sale_id"])
    op.create_table("bookmarks", *_key("market"), *_required(sa.LargeBinary, "state"))
    op.create_table(
        "owners",
        *_key("share", kind=sa.Integer),
        *_required(sa.Text, "owner"),
        *_required(sa.BigInteger, "commits"),
    )
    op.create_table("forecasters", *_key("market"), *_required(sa.LargeBinary, "state"))
    op.create_table("shared", *_key("name"), *_required(sa.LargeBinary, "content"))
    op.create_table(
        "models",
        *_key("market"),
        *_key("number", kind=sa.Integer),
        *_required(sa.Boolean, "accepted"),
        *_required(sa.Text, "summary"),
        *_required(sa.LargeBinary, "model"),
    )
    op.create_table(
        "published",
        *_key("market", "level", "area", "period"),
        *_required(sa.Text, "message"),
        *_required(sa.BigInteger, "sequence"),
    )
    op.create_index("published_in_sequence", "published", ["market", "sequence"])
    op.create_index("published_by_period", "published", ["market", "period"])
    op.create_table(
        "vintages",
        *_key("market", "level", "area", "period", "as_of"),
        *_required(sa.Double, "value", "lower", "upper", "seasonally_adjusted", "typical_price"),
        *_required(sa.Integer, "sales", "model_version"),
        *_required(sa.BigInteger, "revision"),
        *_required(sa.Text, "status", "cause", "base_period"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "forecasts",
        *_key("market", "level", "area"),
        *_key("horizon", kind=sa.Integer),
        *_required(sa.Text, "message"),
    )
    op.create_table(
        "outbox",
        _serial(),
        *_required(sa.Text, "channel", "key", "message"),
        *_required(sa.Integer, "share"),
        sa.Column("read_at", sa.Double),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "requests",
        _serial(),
        *_required(sa.Text, "market", "kind"),
        sa.Column("version", sa.Integer),
        sa.Column("succeeded", sa.Boolean),
        sa.Column("answer", sa.Text),
    )
