"""Finds the panels of the factor from the graph of the blocks, in the order of its elimination.

The graph comes as each node's neighbours, which start at `starts`. `order` lists the nodes, and
`places` is its inverse. All other arrays go by those places. Row i of the factor has a block for
each node on the paths from i's earlier neighbours up the elimination tree (Liu, 1986).
"""

from __future__ import annotations

import numpy as np

# A wider panel would leave the threads too little to share.
_WIDEST = 64
# A node joins its child's panel if that stays so narrow, or has at most this share of zeros.
_NARROW, _MOST_ZEROS = 8, 0.15


def elimination_tree(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    places: np.ndarray,
    widths: np.ndarray,
    parents: np.ndarray,
    heights: np.ndarray,
    most: float,
) -> float:
    """Fills in each node's parent, or −1, and the rows below its block.

    Returns the multiplications of a factorization, but gives up once they pass `most`.
    """
    seen_from, cost = np.empty_like(order), 0.0
    for i in range(len(order)):
        seen_from[i], parents[i], heights[i] = i, -1, 0
        cost += float(widths[i]) ** 3 / 6
        for entry in range(starts[order[i]], starts[order[i] + 1]):
            k = places[neighbours[entry]]
            while k < i and seen_from[k] != i:
                cost += widths[k] * widths[i] * (heights[k] + (widths[k] + widths[i]) / 2)
                seen_from[k] = i
                heights[k] += widths[i]
                if parents[k] < 0:
                    parents[k] = i
                k = parents[k]
        if cost > most:
            break
    return cost


def postorder(parents: np.ndarray, places: np.ndarray) -> None:
    """Fills in new places, at which each subtree is a run that ends with its root."""
    count = len(parents)
    sizes, ends = np.ones(count + 1, np.int64), np.empty(count + 1, np.int64)
    for i in range(count):
        sizes[parents[i]] += sizes[i]  # the last entry stands for the parent of the roots
    ends[-1] = count
    for i in range(count - 1, -1, -1):
        places[i] = ends[i] = ends[parents[i]] - 1
        ends[parents[i]] -= sizes[i]


def join_into_panels(
    parents: np.ndarray, widths: np.ndarray, heights: np.ndarray, panel_of: np.ndarray
) -> None:
    """For a tree in postorder. A panel takes some zeros to widen (Ashcraft and Grimes, 1989)."""
    panel, width, zeros = -1, 0, 0
    for i in range(len(parents)):
        zeros += width * (widths[i] + heights[i] - heights[i - 1])
        width += widths[i]
        is_cheap = width <= _NARROW or zeros <= _MOST_ZEROS * width * (width / 2 + heights[i])
        if not (parents[i - 1] == i and width <= _WIDEST and is_cheap):
            panel, width, zeros = panel + 1, widths[i], 0
        panel_of[i] = panel


def fill_rows(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    places: np.ndarray,
    first_column: np.ndarray,
    panel_of: np.ndarray,
    parents: np.ndarray,
    first_row: np.ndarray,
    rows: np.ndarray,
    updates: np.ndarray,
    levels: np.ndarray,
) -> int:
    """`first_column` is that of each node, and `parents` are those of the panels.

    Each update gets three numbers: its target, its source, and its first row there. Their count is
    returned. A panel's level is above that of each that updates it.
    """
    ends, count = first_row.copy(), 0
    seen_from = np.full(len(parents), -1, np.int64)
    for i in range(len(order)):
        target = panel_of[i]
        for entry in range(starts[order[i]], starts[order[i] + 1]):  # i is its own neighbour too
            k = places[neighbours[entry]]
            panel = panel_of[k]
            while k <= i and 0 <= panel <= target and seen_from[panel] != i:
                if panel < target and panel_of[seen_from[panel]] != target:
                    updates[3 * count], updates[3 * count + 1] = target, panel
                    updates[3 * count + 2] = ends[panel] - first_row[panel]
                    levels[target] = max(levels[target], levels[panel] + 1)
                    count += 1
                for row in range(first_column[i], first_column[i + 1]):
                    rows[ends[panel]] = row
                    ends[panel] += 1
                seen_from[panel] = i
                panel = parents[panel]
    return count


def find_entries(
    starts: np.ndarray,
    neighbours: np.ndarray,
    places: np.ndarray,
    first_column: np.ndarray,
    panel_of: np.ndarray,
    first_row: np.ndarray,
    rows: np.ndarray,
    first_number: np.ndarray,
    targets: np.ndarray,
) -> None:
    """Where the factor holds each number of the blocks of an upper triangle, column by column."""
    count = 0
    for node in range(len(places)):
        j = places[node]
        width, height = first_column[j + 1] - first_column[j], 0
        for entry in range(starts[node], starts[node + 1]):
            i = places[neighbours[entry]]
            height += first_column[i + 1] - first_column[i]
        top = count
        for entry in range(starts[node], starts[node + 1]):
            i = places[neighbours[entry]]
            panel = panel_of[min(i, j)]
            own = rows[first_row[panel] : first_row[panel + 1]]
            stride = (first_number[panel + 1] - first_number[panel]) // len(own)
            row = np.searchsorted(own, first_column[max(i, j)])
            column = first_column[min(i, j)] - own[0]
            corner = first_number[panel] + row * stride + column
            down, across = (stride, 1) if i > j else (1, stride)
            for a in range(first_column[i + 1] - first_column[i]):
                for b in range(width):
                    targets[top + b * height] = corner + a * down + b * across
                top += 1
        count += height * width
