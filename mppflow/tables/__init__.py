"""Tables of objects, label files and areas of interest, in and out."""
