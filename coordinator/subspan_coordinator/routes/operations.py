"""Routes for whoever runs the coordinator."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from subspan_coordinator.access import Admin, Running
from subspan_coordinator.store import callers

router = APIRouter(tags=["Operations"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def check_health() -> dict[str, str]:
    """Anyone. The process is alive."""
    return {"status": "ok"}


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz")
def check_readiness(service: Running) -> dict[str, str]:
    """Anyone. The database answers; 503 if it does not."""
    with service.database.read() as session:
        callers.has_admin(session)
    return {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def read_metrics(service: Running, _: Admin) -> Response:
    """Admin. For Prometheus."""
    return Response(generate_latest(service.metrics.registry), media_type=CONTENT_TYPE_LATEST)
