"""Directed graphical models, drawn by ancestral sampling."""

import functools
import graphlib
import inspect
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.constraints.bounds import fixed_bounds
from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import PyTree, broadcasting, pytree, static, tree_map
from jaxmc.distributions.base import BoundaryTerm, Distribution, RareTerm
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.numerics.logspace import log_product
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Fault, is_concrete
from jaxmc.status.detection import draws_fault
from jaxmc.tracing.functions import Traced, trace

Values = dict[str, PyTree]


@pytree
class Joint(Distribution):
    """Named variables, each drawn given its parents. One draw is a dict.

    A node is a distribution, a function that returns one and whose arguments are named
    after its parents, or a pair `(parent_names, function)`. Nodes may come in any order.
    A marginal is just an entry of the draws; `likelihood_weighting` conditions on data.

    Raises:
        ValueError: The graph has a cycle, or a parent that is not a node.

    Examples:
        >>> import jax, jaxmc as mc
        >>> model = mc.Joint({"rate": mc.Exponential(1), "wait": lambda rate: mc.Exponential(rate)})
        >>> mc.draw(jax.random.key(0), model, 10_000).probability(lambda x: x["wait"] > 1)
        0.503 ± 0.005
    """

    # Both in ancestral order: a root is a Distribution, and any other node makes one.
    _nodes: tuple[Distribution | Traced, ...]
    _graph: tuple[tuple[str, tuple[str, ...]], ...] = static()

    def __init__(self, nodes: Mapping[str, Any]) -> None:
        if (
            not isinstance(nodes, Mapping)
            or not nodes
            or not all(isinstance(n, str) for n in nodes)
        ):
            raise TypeError("Joint takes a dict from names to distributions or functions.")
        parsed = {name: _parse(name, node) for name, node in nodes.items()}
        graph = _ancestral_order({name: parents for name, (parents, _) in parsed.items()})
        built: list[Distribution | Traced] = []
        specs: Values = {}
        for name, parents in graph:
            make = parsed[name][1]
            if parents:
                built.append(trace_conditional(make, [specs[p] for p in parents], f"node {name!r}"))
            else:
                built.append(as_distribution(make(), f"Joint: node {name!r}"))
            specs[name] = _outline(built[-1])._spec
        self._store(_nodes=tuple(built), _graph=graph)

    @default_modes()
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> PyTree:
        """Ancestral draws. An eager call raises if parents put a node's parameters out of range."""
        draws = super().sample(key, shape)
        if is_concrete(draws) and not self._vmap_shape:
            for name, _ in self._graph:
                if (error := draws_fault(draws[name]).error()) and self.ok:
                    raise type(error)(f"Node {name!r}: {error}", error.status)
        return draws

    def __repr__(self) -> str:
        nodes = (
            name + (f" | {', '.join(parents)}" if parents else "") for name, parents in self._graph
        )
        return f"Joint({'; '.join(nodes)})"

    def _element_fault(self) -> Fault:
        roots = [node._element_fault() for node in self._nodes if isinstance(node, Distribution)]
        return functools.reduce(Fault.__or__, roots)

    @property
    def _outlines(self) -> dict[str, Distribution]:
        return {
            name: _outline(node) for (name, _), node in zip(self._graph, self._nodes, strict=True)
        }

    @property
    def _spec(self) -> Values:
        return {name: node._spec for name, node in self._outlines.items()}

    @property
    def _dim(self) -> int:
        return sum(node._dim for node in self._outlines.values())

    @property
    def _pathwise(self) -> bool:
        # Whether a conditional distribution lies in pieces depends on its parents, so it may at any
        # draw.
        conditionals = [_outline(node) for node in self._nodes if isinstance(node, Traced)]
        if any(dist._may_separate for dist in conditionals):
            return False
        return all(node._pathwise for node in self._outlines.values())

    @property
    def _has_conditionals(self) -> bool:
        return any(isinstance(node, Traced) or node._has_conditionals for node in self._nodes)

    def _conditional_doubts(self, x: Values) -> Array:
        doubts = jnp.zeros((), jnp.int32)
        for index, (name, _) in enumerate(self._graph):
            dist = self._given(index, x)
            # A distribution that failed, at parents outside their support, has nothing to doubt.
            doubts |= jnp.where(dist._element_fault().ok, dist._doubts_at(x[name]), 0)
        return doubts

    @property
    def _may_have_atoms(self) -> bool:
        return any(node._may_have_atoms for node in self._outlines.values())

    @property
    def _is_bounded(self) -> bool:
        return any(node._is_bounded for node in self._outlines.values())

    def _atom_near(self, x: Values, radius: Values) -> tuple[Values, Values]:
        moved: Values = {}
        atoms: Values = {}
        for index, (name, _) in enumerate(self._graph):
            moved[name], atoms[name] = self._given(index, moved)._atom_near(x[name], radius[name])
        return moved, atoms

    def _constraint(self) -> Values:
        return {
            name: _for_any_parents(node) if isinstance(node, Traced) else node._constraint()
            for (name, _), node in zip(self._graph, self._nodes, strict=True)
        }

    def _roots(self) -> dict[str, Distribution]:
        """All nodes, which must be independent."""
        if any(parents for _, parents in self._graph):
            self._no_moments()
        return self._outlines

    def _mean(self) -> Values:
        return {name: node._mean() for name, node in self._roots().items()}

    def _variance(self) -> Values:
        return {name: node._variance() for name, node in self._roots().items()}

    def _entropy(self) -> Array:
        return jnp.sum(jnp.stack([jnp.sum(node._entropy()) for node in self._roots().values()]))

    def _given(self, index: int, values: Values) -> Distribution:
        """The distribution of a node, given one value of each of its parents."""
        node, parents = self._nodes[index], self._graph[index][1]
        return node(*(values[p] for p in parents)) if isinstance(node, Traced) else node

    def _log_prob(self, x: Values) -> Array:
        return self._log_terms(x, set(x))

    def _scored_density(self, x: Values) -> Array:
        dists = ((self._given(index, x), x[name]) for index, (name, _) in enumerate(self._graph))
        return functools.reduce(log_product, (dist._scored_density(own) for dist, own in dists))

    def _refuse_bare_gradient(self) -> None:
        """A node's draws are refused if its own parameters move, or its parents' draws do."""
        if not self._pathwise:
            draws = self._draw(Stream(jnp.uint32(0), jnp.uint32(0)), ())
            for index in range(len(self._graph)):
                self._given(index, draws)._refuse_bare_gradient()

    def _log_terms(self, x: Values, names: set[str]) -> Array:
        """The sum of the named nodes' conditional log densities."""
        total = jnp.zeros((), self._float)
        for index, (name, _) in enumerate(self._graph):
            if name in names:
                dist = self._given(index, x)
                term = dist._nan_if_failed(jnp.sum(dist._log_probs(dist._conform(x[name]))))
                total = log_product(total, term)
        return total

    def _from_level(self, level: TailProbability) -> Values:
        values: Values = {}
        start = 0
        for index, (name, _) in enumerate(self._graph):
            dist = self._given(index, values)
            own = level.map(operator.itemgetter(slice(start, start + dist._dim)))
            values[name], start = dist._nan_if_failed(dist._from_levels(own)), start + dist._dim
        return values

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Values:
        values = self._complete(stream, math.prod(shape), {})
        return tree_map(lambda x: x.reshape(shape + x.shape[1:]), values)

    def _complete(self, stream: Stream, n: int, given: Values) -> Values:
        """`n` draws of the nodes that are not among the `n` given values."""
        values = dict(given)
        for index, ((name, parents), node) in enumerate(zip(self._graph, self._nodes, strict=True)):
            if name in given:
                continue
            if isinstance(node, Traced):
                values[name] = draw_conditional(
                    stream.fork(index), node, [values[p] for p in parents]
                )
            else:
                values[name] = node._draw(stream.fork(index), (n,))
        return values

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        draws = stop_gradient(self)._complete(stream.fork(Fork.JOINT_DRAWS), n, {})
        streams = jax.vmap(stream.fork(Fork.JOINT_BOUNDS).fork)(jnp.arange(n))
        edges = []
        for index in range(len(self._graph)):
            own = jax.vmap(functools.partial(self._node_boundary_terms, index))(streams, draws)
            kinds = ([edge for edge in own if type(edge) is x] for x in (BoundaryTerm, RareTerm))
            edges += [self._completed(stream, draws, index, alike) for alike in kinds if alike]
        return edges

    def _completed(
        self, stream: Stream, draws: Values, index: int, edges: list[BoundaryTerm]
    ) -> BoundaryTerm:
        """Puts a node on its bound in each draw, keeps its ancestors, and draws the rest again."""
        edge: BoundaryTerm = jax.tree.map(
            lambda *x: jnp.concatenate(x, 1).reshape(-1, *x[0].shape[2:]), *edges
        )
        n, rows = len(edges[0].density), len(edge.density)
        repeat = functools.partial(jnp.repeat, repeats=rows // n, axis=0)
        given = {name: jax.tree.map(repeat, draws[name]) for name, _ in self._graph[:index]}
        given[self._graph[index][0]] = stop_gradient(edge.points)
        points = stop_gradient(self)._complete(stream.fork(Fork.JOINT_REDRAWS), rows, given)
        return edge._replace(points=points, density=edge.density / n)

    def _node_boundary_terms(
        self, index: int, stream: Stream, values: Values
    ) -> list[BoundaryTerm]:
        return self._given(index, values)._boundary_terms(stream, 1)


def trace_conditional(make: Callable[..., Any], specs: list[PyTree], name: str) -> Traced:
    """Traces a function that returns a distribution."""
    return trace(lambda *x: as_distribution(make(*x), f"the value of {name}"), *specs, name=name)


def draw_conditional(stream: Stream, conditional: Traced, arguments: list[PyTree]) -> PyTree:
    """One draw for each row of the arguments; marked as failed where they are out of range."""

    def one(index: Array, *row: PyTree) -> PyTree:
        dist = conditional(*row)
        return dist._nan_if_failed(dist._draw(stream.fork(index), ()))

    return jax.vmap(one)(jnp.arange(len(jax.tree.leaves(arguments)[0])), *arguments)


@default_modes()
@broadcasting
def _for_any_parents(node: Traced) -> Any:
    """The support of a conditional distribution, with no bound where its parents set one."""
    parents = [jnp.zeros(x.shape, x.dtype) for x in node.input_specs]
    return fixed_bounds(lambda values: node(*values)._constraint(), parents)


def _outline(node: Distribution | Traced) -> Distribution:
    """The node's distribution with shapes in place of arrays."""
    return node.output_spec if isinstance(node, Traced) else node


def _parse(name: str, node: Any) -> tuple[tuple[str, ...], Callable[..., Any]]:
    """A node's parents, and the function from their values to its distribution."""
    if isinstance(node, tuple | list) and len(node) == 2 and callable(node[1]):
        return ((node[0],) if isinstance(node[0], str) else tuple(node[0])), node[1]
    if hasattr(node, "log_prob") or not callable(node):
        return (), lambda: node
    parameters = inspect.signature(node).parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        raise ValueError(f"Joint: node {name!r} takes *args; give it as (parent_names, function).")
    parents = tuple(
        p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD
    )
    return parents, lambda *values: node(**dict(zip(parents, values, strict=True)))


def _ancestral_order(
    parents: dict[str, tuple[str, ...]],
) -> tuple[tuple[str, tuple[str, ...]], ...]:
    for name, own in parents.items():
        if unknown := [parent for parent in own if parent not in parents]:
            raise ValueError(
                f"Joint: node {name!r} has the unknown parent {unknown[0]!r}. "
                f"The nodes are {list(parents)}."
            )
    try:
        # Sorted, so that the draws do not depend on the order in which nodes were written.
        order = graphlib.TopologicalSorter(dict(sorted(parents.items()))).static_order()
        return tuple((name, parents[name]) for name in order)
    except graphlib.CycleError as error:
        raise ValueError(f"Joint: the nodes form a cycle: {' -> '.join(error.args[1])}.") from None
