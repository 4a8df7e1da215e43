"""The U-Net, and the energy maps that it makes of pixels."""
