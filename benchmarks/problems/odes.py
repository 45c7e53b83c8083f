"""Two ODE models, as numbers that dgm-infer and its peer both read.

SIR has the priors of Lueckmann and others (2021), and counts drawn at rates 0.6 and 0.2. Lynx–hare
has those of Carpenter (2018), and the Hudson's Bay Company's pelts, in thousands, for 1900 to 1920.
"""

import numpy as np

DAYS, DAYS_APART, TESTED, FIRST_INFECTED = 150, 15, 1000, 1e-6
SIR_MEDIANS, SIR_SDS = (0.4, 0.125), (0.5, 0.2)
COUNTS = np.array([0, 126, 122, 18, 1, 0, 0, 0, 0, 0])

SUBSTEPS = 8  # In a year.
RATE_MEANS, RATE_SDS = (1.0, 0.05, 1.0, 0.05), (0.5, 0.05, 0.5, 0.05)  # Truncated at zero.
HARES = (
    30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1, 40.3, 57.0, 76.6, 52.3, 19.5,
    11.2, 7.6, 14.6, 16.2, 24.7,
)  # fmt: skip
LYNXES = (
    4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4, 8.0, 12.3, 19.5, 45.7, 51.1, 29.7,
    15.8, 9.7, 10.1, 8.6,
)  # fmt: skip
PELTS = np.array([HARES, LYNXES]).T
VARIABLES = {"sir": ("rates",), "lynx-hare": ("rates", "first", "sd")}
