"""Detections on their scene, as a picture or as a page that needs no network."""
