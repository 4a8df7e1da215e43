"""What is made of buildings beside their table: footprints, rasters and a city model."""
