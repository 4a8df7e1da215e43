"""Synthetic scenes whose truth is known."""
