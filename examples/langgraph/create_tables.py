"""Has LangGraph make or migrate its tables, as the superuser that the PG* variables name."""

from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.store.postgres import PostgresStore

with PostgresStore.from_conn_string("") as store, PostgresSaver.from_conn_string("") as saver:
    store.setup()
    saver.setup()
