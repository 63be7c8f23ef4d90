from hypothesis import given
from hypothesis import strategies as st

from tdserve.features import label_order
from tdserve.features.label_order import LabelOrder


def test_labels_are_in_the_order_in_which_people_count():
    expected = [
        "",
        "-1",
        "2",
        "10",
        "B",
        "a",
        "a9",
        "a9b",
        "a10",
        "a10b2",
        "a10b11",
        "z",
        "é",
        "😀",
    ]
    labels = expected[1::2] + expected[::2]
    assert [labels[n] for n in LabelOrder(labels).of_first(len(labels))] == expected


@given(st.lists(st.integers(0, 10**9), unique=True, max_size=300), st.randoms())
def test_every_version_has_its_order_in_whatever_turn_it_is_asked_for(numbers, random):
    labels = [f"s{number}" for number in numbers]
    order, count = LabelOrder(labels), len(labels) // 2
    for _ in range(12):
        count = min(max(count + random.choice([-20, 0, 1, 2, 3, 60]), 0), len(labels))
        assert [numbers[n] for n in order.of_first(count)] == sorted(numbers[:count])


def test_a_few_new_labels_do_not_cost_a_sort(monkeypatch):
    labels = [f"s{2 * n}" for n in range(5000)]
    order, looks = LabelOrder(labels), []
    order.of_first(5000)
    labels += ["s7", "s5"]
    spelt = label_order._spelt
    monkeypatch.setattr(label_order, "_spelt", lambda text: looks.append(text) or spelt(text))
    first = [labels[n][1:] for n in order.of_first(5002)[:7]]
    assert (first, len(looks) < 50) == (["0", "2", "4", "5", "6", "7", "8"], True)
