"""Emits the loops that find the factor's panels, from the graph of the blocks and their order.

The graph comes as each node's neighbours, which start at `starts`. `order` lists the nodes, and
`places` is its inverse. All other arrays go by those places. Row i of the factor has a block for
each node on the paths from i's earlier neighbours up the elimination tree (Liu, 1986).
"""

from __future__ import annotations

from typing import Any

from ..compiler.code import Code, Int, selected

# A wider panel would leave the threads too little to share.
_WIDEST = 64
# A node joins its child's panel if that stays so narrow, or has at most this share of zeros.
_NARROW, _MOST_ZEROS = 8, 0.15


def elimination_tree(code: Code, tree: Any, seen_from: Any, cost: Any, most: Any) -> None:
    """Fills in each node's parent, or −1, and the rows below its block.

    It adds up the multiplications of a factorization, but gives up once they pass the most.
    """
    (starts, neighbours), widths, heights = tree.graph, tree.widths, tree.heights
    with code.loop(tree.order.length) as i, code.when(cost[0] <= most[0]):
        seen_from[i], tree.parents[i], heights[i] = i, -1, 0
        node, width = tree.order[i], widths[i]
        cost[0] += (width * width * width).real() / 6
        with code.loop(starts[node + 1], starts[node]) as entry:
            k = code.variable(tree.places[neighbours[entry]])
            with code.as_long_as(lambda: (k < i) & ~seen_from[k].eq(i)):
                cost[0] += (
                    (widths[k] * width).real() * (heights[k] * 2 + widths[k] + width).real() / 2
                )
                seen_from[k] = i
                heights[k] += width
                tree.parents[k] = selected(tree.parents[k] < 0, i, tree.parents[k])
                k.set(tree.parents[k])


def postorder(code: Code, parents: Any, places: Any, sizes: Any, ends: Any) -> None:
    """Fills in new places, at which each subtree is a run that ends with its root.

    `sizes` starts as ones. Its first entry, and that of `ends`, stands for the parent of the roots.
    """
    count, sizes, ends = parents.length, sizes.after(1), ends.after(1)
    with code.loop(count) as i:
        sizes[parents[i]] += sizes[i]
    ends[-1] = count
    with code.backwards(count) as i:
        places[i] = ends[i] = ends[parents[i]] - 1
        ends[parents[i]] -= sizes[i]


def join_into_panels(code: Code, tree: Any, panel_of: Any) -> None:
    """For a tree in postorder. A panel takes some zeros to widen (Ashcraft and Grimes, 1989)."""
    widths, heights = tree.widths, tree.heights

    def add(i: Int, last: tuple[Int, Int]) -> tuple[Int, Int]:
        width, zeros = (
            last[0] + widths[i],
            last[1] + last[0] * (widths[i] + heights[i] - heights[i - 1]),
        )
        area = width.real() * (width.real() / 2 + heights[i].real())
        is_cheap = ~(width > _NARROW) | (zeros.real() <= area * _MOST_ZEROS)
        joins = tree.parents[i - 1].eq(i) & ~(width > _WIDEST) & is_cheap
        panel_of[i] = selected(joins, panel_of[i - 1], panel_of[i - 1] + 1)
        return selected(joins, (width, zeros), (widths[i], 0))

    panel_of[0] = 0
    code.fold(1, widths.length, add, (widths[0], code.integer(0)))


def fill_rows(code: Code, tree: Any, first_column: Any, panel_of: Any, work: Any) -> None:
    """`first_column` is that of each node. A panel's level is above those that update it."""
    (starts, neighbours), ends, seen_from = tree.graph, work.ends, work.seen_from

    def reach(panel: Int, i: Int) -> None:
        target = panel_of[i]
        # Its own nodes have reached an earlier panel already.
        with code.when(panel < target), code.when(~panel_of[seen_from[panel]].eq(target)):
            update = work.updates.after(work.update_count[0] * 3)
            update[0], update[1], update[2] = target, panel, ends[panel]
            work.levels[target] = work.levels[target].maximum(work.levels[panel] + 1)
            work.update_count[0] += 1
        with code.loop(first_column[i + 1], first_column[i]) as row:
            work.rows[ends[panel]] = row
            ends[panel] += 1
        seen_from[panel] = i

    with code.loop(tree.order.length) as i:
        node = tree.order[i]  # which is its own neighbour too
        with code.loop(starts[node + 1], starts[node]) as entry:
            k = tree.places[neighbours[entry]]
            panel = code.variable(panel_of[k])

            def is_new() -> Any:
                is_before = ~(k > i) & ~(panel < 0) & ~(panel > panel_of[i])
                return is_before & ~seen_from[panel.maximum(0)].eq(i)

            with code.as_long_as(is_new):
                reach(panel, i)
                panel.set(work.parents[panel])


def find_entries(
    code: Code, tree: Any, first_column: Any, panel_of: Any, panels: Any, targets: Any
) -> None:
    """Where the factor holds each number of the blocks of an upper triangle, column by column."""
    (starts, neighbours), widths, top = tree.upper, tree.widths, code.variable(0)

    def corner(row: Int, column: Int) -> tuple[Int, Int]:
        """Of the block of those nodes, and its panel's stride."""
        panel = panel_of[column]
        first, stop = panels.first_row[panel], panels.first_row[panel + 1]
        stride = (panels.first_number[panel + 1] - panels.first_number[panel]) // (stop - first)
        low, high = code.variable(first), code.variable(stop)
        with code.as_long_as(lambda: low < high):
            middle = (low + high) // 2
            is_before = panels.rows[middle] < first_column[row]
            low.set(selected(is_before, middle + 1, low))
            high.set(selected(is_before, high, middle))
        within = (low - first) * stride + first_column[column] - panels.first_column[panel]
        return panels.first_number[panel] + within, stride

    with code.loop(widths.length) as node:
        j, first, stop = tree.places[node], starts[node], starts[node + 1]
        height = code.fold(
            first,
            stop,
            lambda entry, x: x + widths[tree.places[neighbours[entry]]],
            code.integer(0),
        )
        with code.loop(stop, first) as entry:
            i = tree.places[neighbours[entry]]
            start, stride = corner(i.maximum(j), i.minimum(j))
            down, across = selected(i > j, (stride, code.integer(1)), (1, stride))
            with code.loop(widths[i]) as a, code.loop(widths[j]) as b:
                targets[top + a + b * height] = start + a * down + b * across
            top.set(top + widths[i])
        top.set(top + height * (widths[j] - 1))
