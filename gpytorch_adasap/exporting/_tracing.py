"""Turns a function of tables into a module for any number of rows, which holds only torch's operations.

GPyTorch's lazy operators cannot be traced with a symbolic number of rows. So the function is traced with two
real numbers of them, and each size that differs between the traces is then written in terms of that number.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

_ATEN = torch.ops.aten
# The operations that hand a value to Python, each with one that keeps the value in a tensor.
_READS: dict[object, Callable[..., Tensor]] = {
    _ATEN._local_scalar_dense.default: lambda value: value.reshape(()),
    _ATEN.is_nonzero.default: lambda value: value.reshape(()) != 0,
    _ATEN.equal.default: lambda a, b: (a == b).all() if a.shape == b.shape else torch.tensor(False),
    _ATEN.allclose.default: lambda a, b, rtol=1e-5, atol=1e-8, equal_nan=False: (
        (a - b).abs() <= atol + rtol * b.abs()
    ).all(),
}
_ROWS = 43, 47  # Unlikely to equal another size, on which code might branch.
_UNLIKE = "its steps depend on the number of rows, or on values that leave torch"


class _Guarded(fx.Interpreter):
    """The graph holds the branches that Python took. Inputs that would take others get NaN."""

    def __init__(self, graph: fx.GraphModule, inputs: Sequence[Tensor]) -> None:
        super().__init__(graph)
        plain = fx.Interpreter(graph, garbage_collect_values=False)
        plain.run(*inputs)
        varying: set[fx.Node] = set()
        for node in graph.graph.nodes:
            if node.op == "placeholder" or not varying.isdisjoint(node.all_input_nodes):
                varying.add(node)
        self._read = {node: plain.env[node] for node in graph.graph.nodes if node.target in _READS}
        self._varying, self._conditions = varying, list[Tensor]()

    def run_node(self, node: fx.Node) -> Any:
        if node not in self._read:
            return super().run_node(node)
        if node in self._varying:
            arguments, keywords = self.fetch_args_kwargs_from_env(node)
            self._conditions.append(_READS[node.target](*arguments, **keywords) == self._read[node])
        return self._read[node]

    def result(self, *inputs: Tensor) -> Tensor:
        values = self.run(*inputs)
        for condition in self._conditions:
            values = values.where(condition.to(values.device), torch.nan)
        return values


def _traced(function: Callable[..., Tensor], examples: Sequence[Tensor], rows: int) -> fx.GraphModule:
    def of_copies(*tables: Tensor) -> Tensor:
        """A trace is right only for the strides and dtypes that it saw."""
        pairs = zip(tables, examples, strict=True)
        return function(
            *(a.to(b.dtype, copy=True).clone(memory_format=torch.contiguous_format) for a, b in pairs)
        )

    inputs = [table[torch.arange(rows, device=table.device) % len(table)] for table in examples]
    guarded = _Guarded(make_fx(of_copies, _error_on_data_dependent_ops=False)(*inputs), inputs)
    graph = make_fx(torch.func.functionalize(lambda *own: guarded.result(*own)))(*inputs)
    graph.graph.eliminate_dead_code()  # Such as all work on variances.
    return graph


class _Merger:
    """Builds one graph from the two traces, without the tracer's notes, which cannot be pickled."""

    def __init__(self, traces: Sequence[fx.GraphModule]) -> None:
        self.graph, self._traces = fx.Graph(), traces
        self.constants: dict[str, Tensor] = {}
        self._copies: dict[fx.Node, fx.Node] = {}
        self._rows: fx.Node | None = None

    def _size(self, small: int, large: int) -> fx.Node:
        rate, rest = divmod(large - small, _ROWS[1] - _ROWS[0])
        if rest:
            raise ValueError(_UNLIKE)
        self._rows = self._rows or self.graph.call_function(
            _ATEN.sym_size.int, (next(iter(self.graph.nodes)), 0)
        )
        size = self._rows if rate == 1 else self.graph.call_function(operator.mul, (self._rows, rate))
        offset = small - rate * _ROWS[0]
        return self.graph.call_function(operator.add, (size, offset)) if offset else size

    def _argument(self, a: Any, b: Any) -> Any:
        if isinstance(a, fx.Node):
            return self._copies[a]
        if isinstance(a, dict):
            return {key: self._argument(own, b[key]) for key, own in a.items()}
        if isinstance(a, list | tuple):
            return (list if isinstance(a, list) else tuple)(
                self._argument(*own) for own in zip(a, b, strict=True)
            )
        if repr(a) == repr(b):
            return a
        if type(a) is int and type(b) is int:
            return self._size(a, b)
        raise ValueError(_UNLIKE)

    def _constant(self, a: fx.Node, b: fx.Node) -> fx.Node:
        first, second = (
            getattr(trace, str(own.target)) for trace, own in zip(self._traces, (a, b), strict=True)
        )
        if first.shape != second.shape or not torch.allclose(first, second, 0, 0, equal_nan=True):
            raise ValueError(_UNLIKE)
        self.constants.setdefault(name := str(a.target).lstrip("_"), first.detach().clone())
        return self.graph.get_attr(name)

    def add(self, a: fx.Node, b: fx.Node) -> None:
        if a.op != b.op or (a.op == "call_function" and a.target != b.target):
            raise ValueError(_UNLIKE)
        if a.op == "placeholder":
            self._copies[a] = self.graph.placeholder(f"x{len(self._copies) or ''}")
        elif a.op == "get_attr":
            self._copies[a] = self._constant(a, b)
        elif a.op == "output":
            self.graph.output(self._copies[a.all_input_nodes[0]])
        else:
            arguments = self._argument(a.args, b.args), self._argument(a.kwargs, b.kwargs)
            self._copies[a] = self.graph.create_node(a.op, a.target, *arguments)


def for_any_rows(function: Callable[..., Tensor], examples: Sequence[Tensor]) -> fx.GraphModule:
    """`function` takes tables that have the same number of rows, such as the `examples`."""
    traces = [_traced(function, examples, rows) for rows in _ROWS]
    merger = _Merger(traces)
    for pair in zip(*(trace.graph.nodes for trace in traces), strict=False):
        merger.add(*pair)
    return fx.GraphModule(merger.constants, merger.graph, "PosteriorMean").eval()
