"""What moves: the difference between a frame and its background, or the frames beside it."""

from mppflow.evidence.motion.settings import Motion

EVIDENCE = Motion
