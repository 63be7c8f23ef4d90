"""A small seeded version of `python -m benchmarks.paper`."""

from benchmarks import paper
from tests.support import problems

COUNTS = paper.checkpoints(3, 5, each_decade=2)


def curves(client, problem, seeds, **constants):
    configs = paper.guided(paper.ask_theory(client, problem, **constants))
    return paper.measure(client, problem, configs, COUNTS, seeds)


def test_example_1_shows_the_rate_the_fast_start_and_the_floor(client):
    found = curves(client, problems.example_1(), seeds=6)
    findings = paper.findings(found[paper.TD], found[paper.CTD])
    assert [text for text, held in findings.items() if not held] == []
    assert found[paper.AVERAGED].slope(1000) < -0.4


def test_where_the_assumptions_are_met_theorem_1_holds_and_theorem_3_does_not(client):
    problem = paper.halved_example_1()
    found = curves(client, problem, seeds=2, **paper.further_constants(problem))
    bounds = paper.bounds(client, problem, COUNTS)
    assert (found[paper.TD].errors < bounds.td).all()
    assert found[paper.CTD].rms[-1] > 1000 * bounds.ctd[-1]
