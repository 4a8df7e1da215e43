"""Exact moves for rectangles that stand side by side. `sampler/jumps` names them."""
