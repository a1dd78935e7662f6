"""Private: patches that keep stock operators and distributions right when they hold an operator of ours.

They act on such objects alone, inside a context or not, and otherwise call the original. They stand below
`operator.py`, because `AdasapLinearOperator.from_kernel` needs them with no context.
"""
