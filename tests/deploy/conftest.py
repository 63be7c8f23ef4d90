from contextlib import ExitStack

import pytest

from tests.support.nginx import PROGRAM, Nginx


@pytest.fixture
def start_nginx():
    """Starts nginx in front of some loopback ports."""
    if PROGRAM is None:
        pytest.skip("nginx is not installed")
    with ExitStack() as stack:
        yield lambda *ports: stack.enter_context(Nginx(*ports))
