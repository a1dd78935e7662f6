"""`--trial` runs a command as small as it can be, to show that it works. Its figures mean nothing."""

from types import SimpleNamespace

ROWS = 400
state = SimpleNamespace(is_on=False)


def shrunk(usual, in_a_trial):
    return in_a_trial if state.is_on else usual
