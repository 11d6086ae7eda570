"""Finds a layout by the name that a group gives as its `kernel`."""

from __future__ import annotations

import functools

from .layouts import GroupLayout, layouts
from .packed_layouts import packed_layouts


@functools.cache
def layout_named(name: str, left: bool, retraction: str = "exp") -> GroupLayout:
    return (layouts(retraction, left) | packed_layouts(retraction, left))[name]
