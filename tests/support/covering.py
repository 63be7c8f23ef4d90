"""Fewer cases than a full product has, for tests that are slow."""

from itertools import combinations, cycle, product


def every_pair(*dimensions):
    """Cases in which each value of any dimension meets each value of any other."""
    pairs = {
        case: set(combinations(enumerate(case), 2))
        for case in product(*(range(len(values)) for values in dimensions))
    }
    unmet, cases = set().union(*pairs.values()), []
    while unmet:
        best = max(pairs, key=lambda case: len(pairs[case] & unmet))
        unmet -= pairs[best]
        cases.append(tuple(list(values)[n] for values, n in zip(dimensions, best, strict=True)))
    return cases


def in_turn(many, few):
    """Each of `many` once, with the `few` taking turns."""
    return list(zip(many, cycle(few), strict=False))
