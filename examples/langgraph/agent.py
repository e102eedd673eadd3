"""A graph that asks before it remembers a note. Only DATABASE_URL says who is calling.

usage: agent.py NAMESPACE THREAD note TEXT
       agent.py NAMESPACE THREAD answer yes|no
"""

import os
import sys
from typing import TypedDict

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.config import get_store
from langgraph.graph import START, StateGraph
from langgraph.store.postgres import PostgresStore
from langgraph.types import Command, interrupt


class State(TypedDict):
    namespace: list[str]
    note: str


def remember(state: State) -> None:
    if interrupt(f"Remember {state['note']!r}?") == "yes":
        get_store().put(tuple(state["namespace"]), state["note"], {"text": state["note"]})


def main(namespace: str, thread: str, action: str, text: str) -> None:
    url = os.environ["DATABASE_URL"]
    with PostgresStore.from_conn_string(url) as store, PostgresSaver.from_conn_string(url) as saver:
        builder = StateGraph(State).add_node(remember).add_edge(START, "remember")
        graph = builder.compile(checkpointer=saver, store=store)

        config: RunnableConfig = {"configurable": {"thread_id": thread}}
        if action == "note":
            graph.invoke(State(namespace=[namespace, "notes"], note=text), config)
        elif graph.get_state(config).interrupts:
            graph.invoke(Command(resume=text), config)
        else:
            sys.exit(f"No question is open in {thread}.")

        for question in graph.get_state(config).interrupts:
            print(question.value)
        # This searches every namespace, and finds what the key may read.
        for item in store.search(()):
            print(f"{'.'.join(item.namespace)}: {item.value['text']}")


if __name__ == "__main__":
    if len(sys.argv) != 5 or sys.argv[3] not in ("note", "answer"):
        sys.exit(__doc__)
    main(*sys.argv[1:])
