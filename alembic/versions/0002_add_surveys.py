"""Add surveys, scores, and the terms that were settled for requests"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("charges", sa.Column("survey", sa.Text(), nullable=True))
    op.add_column("charges", sa.Column("loss", sa.Text(), nullable=True))
    op.add_column("charges", sa.Column("scope", sa.Text(), nullable=True))
    op.create_table(
        "surveys",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("dataset", sa.Text(), nullable=False),
        sa.Column("findings", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_surveys")),
    )
    op.create_table(
        "scores",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("dataset", sa.Text(), nullable=False),
        sa.Column("sketch", sa.Text(), nullable=False),
        sa.Column("policy_revision", sa.BigInteger(), nullable=False),
        sa.Column("footprint", sa.Text(), nullable=False),
        sa.Column("recipe", sa.Text(), nullable=False),
        sa.Column("numbers", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["sketch"], ["sketches.id"], name=op.f("fk_scores_sketch")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_scores")),
    )
    op.create_index(op.f("ix_scores_sketch"), "scores", ["sketch"])
    op.create_table(
        "settlements",
        sa.Column("request", sa.Text(), nullable=False),
        sa.Column("dataset", sa.Text(), nullable=False),
        sa.Column("terms", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("request", name=op.f("pk_settlements")),
    )
    _add_single_sign_on()
    _keep_erasable_values_out_of_statistics()


def _add_single_sign_on() -> None:
    op.create_table(
        "people",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("issuer", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("name", "issuer", "subject", name=op.f("pk_people")),
    )
    op.create_table(
        "used_nonces",
        sa.Column("nonce", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.DateTime(), nullable=False),
        sa.PrimaryKeyConstraint("nonce", name=op.f("pk_used_nonces")),
    )
    op.add_column("jobs", sa.Column("person", sa.Text(), nullable=True))
    op.add_column("jobs", sa.Column("role", sa.Text(), nullable=True))
    op.execute("UPDATE jobs SET role = (SELECT keys.role FROM keys WHERE keys.id = jobs.key)")
    with op.batch_alter_table("sign_ins") as sign_ins:
        sign_ins.add_column(sa.Column("person", sa.Text(), nullable=True))
        sign_ins.alter_column("key", existing_type=sa.Text(), nullable=True)


def _keep_erasable_values_out_of_statistics() -> None:
    """ANALYZE copies sample values into PostgreSQL's catalogue, where retiring would not reach them."""
    if op.get_bind().dialect.name != "postgresql":
        return
    for table, column in (
        ("versions", "description"),
        ("surveys", "findings"),
        ("settlements", "terms"),
        ("scores", "recipe"),
        ("scores", "numbers"),
    ):
        # Restating the type drops the statistics that exist.
        op.execute(f"ALTER TABLE {table} ALTER {column} TYPE text, ALTER {column} SET STATISTICS 0")
