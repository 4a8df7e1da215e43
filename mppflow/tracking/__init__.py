"""Objects in a sequence of frames, found and joined into tracks."""
