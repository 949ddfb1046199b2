"""Alembic's entry point. `sqlite.migration` supplies the connection, in a transaction."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], transactional_ddl=True)
context.run_migrations()
