"""Detections against truth: matching and the figures that follow from it."""
