"""The models with a network (vehicles, boats, trees): the U-Net, its maps and its rescoring."""

import os

# Otherwise importing ONNX Runtime stores an identifier of the machine, and starts an uploader.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
