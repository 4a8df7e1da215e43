"""What pixels say of objects, for models without a network: one subpackage a kind."""
