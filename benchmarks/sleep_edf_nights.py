"""Writes the digests by which the cassette nights of Sleep-EDF are recognised under any name.

python benchmarks/sleep_edf_nights.py DATASET

DATASET is in the workspace, and holds all 153 nights under their own names, such as SC4001.
"""

import json
import sys

from somnobench import Workspace
from somnobench.data.dataset import load_dataset
from somnobench.data.marks import SLEEP_EDF_NIGHTS
from somnobench.storage import digest

if __name__ == "__main__":
    recordings = load_dataset(Workspace().storage, sys.argv[1]).recordings
    assert len(recordings) == 153 and all(night.telling_hypnogram for night in recordings)
    nights = {night.name[:6]: digest(night.telling_hypnogram) for night in recordings}
    SLEEP_EDF_NIGHTS.write_text(json.dumps(nights, indent=1, sort_keys=True) + "\n")
