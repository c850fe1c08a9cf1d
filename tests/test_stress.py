"""A quick slice of `make stress`."""

import pytest
from stress.judge import judge
from stress.known import GENERATORS


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.parametrize("name", GENERATORS)
def test_bracket_holds_the_known_answer(name, seed):
    assert judge(name, seed, seconds=120) == ("right", "")


@pytest.mark.slow
@pytest.mark.parametrize("name", GENERATORS)
def test_bracket_holds_the_known_answer_in_another_spelling(name):
    assert judge(name, 4, respelled=True, seconds=120) == ("right", "")
