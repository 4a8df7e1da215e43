"""One table for a whole archive, with a record of each scene and the versions of its model."""
