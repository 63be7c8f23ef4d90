"""The Python client of tdserve, a service for online value estimation.

with Client("http://127.0.0.1:8000") as client:
    session = client.create("demo", discount=0.9, features=3)
    session.send(obs, reward, next_obs, terminated)
    session.predict(obs).values
"""

from tdserve_client.client import AsyncClient, Client
from tdserve_client.errors import (
    AccessDenied,
    Closed,
    Conflict,
    ConnectionFailed,
    Diverged,
    InvalidData,
    InvalidRequest,
    NotFound,
    TDServeError,
    TooLarge,
    Unavailable,
    UnexpectedReply,
)
from tdserve_client.results import (
    Advice,
    Aggregate,
    Assumptions,
    Diagnostics,
    Epoch,
    Estimate,
    Health,
    HistoryPoint,
    Notice,
    Prediction,
    PushReport,
    Receipt,
    SessionInfo,
    Snapshot,
    StateValue,
    TDError,
    Theory,
    Values,
)
from tdserve_client.rows import Unsent
from tdserve_client.session import AsyncSession, Session
from tdserve_client.stream import AsyncStream, Stream

__version__ = "1.1.0"

__all__ = [
    "AccessDenied",
    "Advice",
    "Aggregate",
    "Assumptions",
    "AsyncClient",
    "AsyncSession",
    "AsyncStream",
    "Client",
    "Closed",
    "Conflict",
    "ConnectionFailed",
    "Diagnostics",
    "Diverged",
    "Epoch",
    "Estimate",
    "Health",
    "HistoryPoint",
    "InvalidData",
    "InvalidRequest",
    "NotFound",
    "Notice",
    "Prediction",
    "PushReport",
    "Receipt",
    "Session",
    "SessionInfo",
    "Snapshot",
    "StateValue",
    "Stream",
    "TDError",
    "TDServeError",
    "Theory",
    "TooLarge",
    "Unavailable",
    "UnexpectedReply",
    "Unsent",
    "Values",
]
