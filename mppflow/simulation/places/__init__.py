"""What `simulate` draws for each model: the PLACE of the module with the model's name."""
