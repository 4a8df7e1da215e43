"""From a folder of labelled images to a calibrated model with its card."""
