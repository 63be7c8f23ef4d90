from tests.support.crash import survive_kills


def test_kill_9_loses_nothing_and_doubles_nothing(start_server, database):
    outcome = survive_kills(start_server(database=database), kills=3)
    assert outcome.retries > 0
    assert outcome.stored == outcome.acknowledged > 0
    assert outcome.miscounted_states == outcome.unequal_thetas == 0
