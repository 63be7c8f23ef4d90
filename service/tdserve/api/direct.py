"""A shortcut through FastAPI for the routes that take thousands of tiny requests a second."""

import re
from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute

from tdserve.api.context import NAME_PATTERN, admit_writer

_NAME = re.compile(NAME_PATTERN)


class DirectRoute(APIRoute):
    """For an endpoint `(call: Writer, name: Name)` that returns a model.

    Solving those two parameters and checking the reply would cost FastAPI more than it costs us to
    parse, learn and store one transition. The spec is still made from the signature.
    """

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        refuse = super().get_route_handler()

        async def handle(request: Request) -> Response:
            name = request.path_params["name"]
            if not _NAME.fullmatch(name):
                return await refuse(request)
            reply = await self.endpoint(await admit_writer(request), name)
            return Response(reply.model_dump_json(), media_type="application/json")

        return handle
