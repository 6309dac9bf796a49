"""All that a secure federation sends without a mask. Its log and the manual quote this list."""

from enum import Enum

FEWEST_SECURE_SITES = 3  # Of two, each reads the other's share by taking its own from the total.


class Clear(Enum):
    """A message that is not a masked sum is refused, unless its sender names it as one of these."""

    PRESENCE = "which sites are there, and that each has reached the same point"
    KEYS = "each site's signed public key for the masks"
    SETTINGS = "options, step counts, and the names, shapes and checksums of tensors"
    STEP_SIZES = "each site's step size, and in solve the bound on its curvature that sets it"
    MODEL = "what all sites are to hold alike: the model, the optimizer's state and a fit's coefficients"
    DECISIONS = "whether a site wants to stop, to save or to resume"
    SIZES = "how many batches a site's loader has"
    COLUMNS = "the names and kinds of a table's columns, and the names of their categories"
    FAULTS = "that a site has failed, and the kind of its error"
