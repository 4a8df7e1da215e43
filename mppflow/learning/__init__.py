"""Fitting networks, energies and scores to labelled examples."""
