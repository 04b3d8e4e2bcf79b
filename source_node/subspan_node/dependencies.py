"""What the routes are given."""

from typing import Annotated

from fastapi import Depends, Request

from subspan_node.node import Node

LOOK_SECONDS = 2
"""How long an answer waits for a new look at the coordinator."""


async def _node(request: Request) -> Node:
    node: Node = request.app.state.node
    return node


TheNode = Annotated[Node, Depends(_node)]
