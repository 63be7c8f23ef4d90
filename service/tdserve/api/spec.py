"""Print the OpenAPI spec: `make openapi` keeps the committed copy current with it."""

import json

from tdserve.api.app import create_app

if __name__ == "__main__":
    print(json.dumps(create_app().openapi(), indent=2))
