"""The manual's queries, taken from its text."""

import re

import pytest

from tests.conftest import ROOT
from tests.formats.test_sql import columns

QUERIES = re.findall(r"```sql\n(.*?)```", (ROOT / "docs" / "sql.md").read_text(), re.DOTALL)
SHOP = """customer,day,page,age,amount
1,2024-01-02,pay,30,5
1,2023-12-31,home,29,0
2,2024-01-01,ping,60,1
"""
PATHS = "path;total_conversions;total_null\nad > mail;1;0\nad;0;3\nmail;1;1\n"
EXAMPLES = [
    ("case,activity,payment\n1,fine,\n1,pay,9\n", "fine pay", [0, 9]),
    (SHOP, "pay", [5]),
    (SHOP, "middle young old", [5, 0, 1]),
    (SHOP, "home ping pay", [5, 0, 0]),
    (SHOP, "pay home ping", [1, 0, 0]),
    (PATHS, "ad mail ad ad ad mail mail", [0, 1, 0, 0, 0, 1, 0]),
]


@pytest.mark.parametrize(("query", "example"), list(zip(QUERIES, EXAMPLES, strict=True)))
def test_a_recipe(query, example):
    text, states, rewards = example
    found = columns(text, query)
    assert (found["obs"], found["reward"]) == (states.split(), rewards)
