from mppflow.errors import MppflowError


class CatalogError(MppflowError):
    """A catalogue is missing, damaged, from a later release, or lacks what was asked for."""
