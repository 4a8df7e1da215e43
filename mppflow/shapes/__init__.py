"""Objects as arrays: their marks, outlines and overlaps."""
