"""Ask what the paper's theorems prescribe."""

from functools import partial

from pydantic import ValidationError

from tdserve.api.context import Reader
from tdserve.api.reference import THEORY_BODY, documented, new_router
from tdserve.errors import InvalidRequest, LimitExceeded
from tdserve.formats import Body, read_json
from tdserve.learning.theory import TheoryReply, TheoryRequest, advise
from tdserve.limits import Limits
from tdserve.sessions.complaints import explain

router = new_router("Theory")


@router.post("/v1/theory", **documented(LimitExceeded, body=THEORY_BODY))
async def ask_theory(call: Reader) -> TheoryReply:
    """Settings that meet each theorem and, given the further constants, the theorem's bounds."""
    async with call.body() as body:
        return await call.sessions.lanes.light.run(partial(_advise, body, call.sessions.limits))


def _advise(body: Body, limits: Limits) -> TheoryReply:
    try:
        request = TheoryRequest.model_validate(read_json(body, limits))
    except ValidationError as error:
        raise InvalidRequest(explain(error.errors())) from None
    return advise(request)
