"""Names for the array types that cross modules."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Texts = NDArray[np.object_]

# A 90% interval spans this many standard deviations either side of a Gaussian's mean.
Z90 = 1.6448536269514722
