"""A product never mixes two results of one volume."""

import numpy as np
import pytest
from made_rain import SMALL, WITH_RAIN, places, stored, volume

from dpqc_dask import accumulate, at_points, time_height, to_grid
from dpqc_dask.errors import StoreError
from dpqc_dask.store.tile_reader import TileReader

PRODUCTS = {
    "totals": lambda store: accumulate(store, **SMALL)["rain"],
    "grid": lambda store: to_grid(store, heights_m=[500], fields="CZ", **SMALL)["CZ"],
    "points": lambda store: at_points(store, places([10, 200], 20), fields="CZ")["CZ"],
    "profile": time_height,
}


@pytest.mark.parametrize("product", PRODUCTS)
def test_a_volume_that_is_replaced_before_the_last_read_is_refused(product, store, monkeypatch):
    """The new tiles lie where the old ones did, so each of them passes its own check."""

    def with_a_gap_in_the_lowest(sweep, azimuth, km):
        return {"DZ": 30.0, "RH": np.where((sweep == 0) & (azimuth < 90), 0.3, 0.99)}

    def read_or_first_replace(reader, *arguments):
        reads.append(arguments)
        if len(reads) == last:
            stored(store, [], WITH_RAIN.updated({"rh.min": 0.8001}))
        return read(reader, *arguments)

    stored(store, [volume(0, with_a_gap_in_the_lowest)])
    read, reads, last = TileReader.gates, [], None
    monkeypatch.setattr(TileReader, "gates", read_or_first_replace)
    assert PRODUCTS[product](store).compute(scheduler="sync").count() > 0
    last = 2 * len(reads)
    with pytest.raises(StoreError, match="belongs to another result"):
        PRODUCTS[product](store).compute(scheduler="sync")
