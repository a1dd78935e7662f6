import pytest
from differential.programs import ACCEPTED, Program


@pytest.mark.parametrize("seed", range(60))
def test_a_random_program_is_right_or_warned_of_or_refused(seed):
    program = Program(seed)
    outcome, detail = program.run()
    assert outcome in ACCEPTED, f"{detail}\n{program}"
