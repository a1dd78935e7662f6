import pytest
from differential.programs import ACCEPTED, Program

HARD_SEEDS = [182, 1100, 1597]  # Slow Lanczos, a few bad rows, and a rough kernel at precise rows.


@pytest.mark.parametrize("seed", [*range(37), *HARD_SEEDS])
def test_a_random_program_is_right_or_warned_of_or_refused(seed):
    program = Program(seed)
    outcome, detail = program.run()
    assert outcome in ACCEPTED, f"{detail}\n{program}"
