"""What the tests of macro downloads write their files with."""

import csv
import io

from hypothesis import HealthCheck, settings

CODE = "IUMABCD"
seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)


def text(rows, **dialect):
    csv.writer(out := io.StringIO(), **dialect).writerows(rows)
    return out.getvalue()
