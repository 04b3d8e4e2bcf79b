"""Health and status."""

from fastapi import APIRouter

from subspan.protocol.problems import RefusedError
from subspan_node.dependencies import LOOK_SECONDS, TheNode
from subspan_node.status import Status

router = APIRouter()


@router.get("/healthz")
async def health() -> dict[str, str]:
    return {"status": "ok"}


@router.get("/readyz")
async def readiness(node: TheNode) -> dict[str, str]:
    """Ready once the coordinator holds a summary from this site."""
    status = node.status
    if status.delivery is None:
        raise RefusedError(503, "not-delivered", status.problem or status.message, retry_after=2)
    return {"status": "ok"}


@router.get("/v1/status")
def read_status(node: TheNode) -> Status:
    return node.refresh(LOOK_SECONDS)
