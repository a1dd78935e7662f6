"""Runs Python in a process of its own."""

import subprocess
import sys


def python(*arguments, folder, executable=sys.executable):
    result = subprocess.run([executable, *map(str, arguments)], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "ConvergenceWarning" not in result.stderr, result.stderr
    return result.stdout
