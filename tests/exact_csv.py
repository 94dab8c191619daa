"""pandas as an independent reader of our CSV files, to the last bit."""

from functools import partial

import pandas as pd

# Before 3.1 its default parser rounds; from then on the option is deprecated.
_ROUNDS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
read_csv = partial(pd.read_csv, float_precision="round_trip") if _ROUNDS else pd.read_csv
