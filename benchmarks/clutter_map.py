"""The figures of docs/survey.md on the clutter map: python benchmarks/clutter_map.py

Each of KFDR's four dry volumes is scored on its lowest sweep, with a map from the other three. Rain is that of other
radars' lowest sweeps, alone and added to KFDR's echo, so those gates are made mixtures.
"""

import tempfile
from collections import defaultdict
from dataclasses import replace

import numpy as np
from common import DATA

from dpqc_dask import Settings, survey
from dpqc_dask.model.clutter_map import cells_of
from dpqc_dask.read.decode import read_file
from dpqc_dask.steps.pipeline import judge
from dpqc_dask.steps.scan import Scan

RAINS, MARGINS, CLEAR_DB = ("KLBB", "KLOT20210729", "KCRP"), (None, 4, 8, 12), 3
READING, NAMES = Settings().updated({"max_range_km": 230}), ("DZ", "DR", "RH", "PH")


def lowest(path):
    volume = read_file([path], READING)
    sweep = volume.lowest_ppi()
    return volume, replace(sweep, fields={name: sweep.values(name) for name in NAMES})


def kept(volume, sweep, settings):
    return judge(Scan.of_sweep(volume, sweep), settings, settings.qc_height.km, flags_only=True).flags.values == 0


def mixed(one, other):
    """Powers add, and so do the complex covariances."""
    h = v = cross = 0
    for fields in (one, other):
        own_h, own_v = (np.nan_to_num(10 ** ((fields["DZ"] - dr) / 10)) for dr in (0, np.nan_to_num(fields["DR"])))
        own = np.nan_to_num(fields["RH"] * np.sqrt(own_h * own_v) * np.exp(1j * np.radians(fields["PH"])))
        h, v, cross = h + own_h, v + own_v, cross + own
    h = np.where(h > 0, h, np.nan)
    values = 10 * np.log10(h), 10 * np.log10(h / v), abs(cross) / np.sqrt(h * v), np.angle(cross, True) % 360 + 0 * h
    return {name: own.astype("f4") for name, own in zip(NAMES, values, strict=True)}


def counts(volume, dry, rains, settings, mapped):
    """By measure, its part and its whole."""
    clutter, left = np.nan_to_num(dry.fields["DZ"], nan=-30), kept(volume, dry, settings)
    yield "dry, 5 dBZ: left", left[clutter >= 5].sum(), (clutter >= 5).sum()
    yield "dry, 20 dBZ: left", left[clutter >= 20].sum(), (clutter >= 20).sum()
    farm = (clutter >= 5) & (abs(dry.azimuth - 254) <= 14)[:, None] & (abs(dry.range - 46_000) <= 16_000)
    yield "dry, wind farm: left", left[farm].sum(), farm.sum()
    for fields in rains:
        dbz, left = (
            np.nan_to_num(fields["DZ"], nan=-30),
            kept(volume, replace(dry, fields=mixed(dry.fields, fields)), settings),
        )
        false, rain = (clutter >= np.maximum(dbz + CLEAR_DB, 20)) & (dbz >= 5), dbz >= np.maximum(clutter + CLEAR_DB, 5)
        yield "under rain, 20 dBZ: left", left[false].sum(), false.sum()
        yield "under rain, wind farm: left", left[false & farm].sum(), (false & farm).sum()
        yield "rain lost", (~left[rain]).sum(), rain.sum()
        yield "rain lost in mapped cells", (~left[rain & mapped]).sum(), (rain & mapped).sum()


def main():
    rains, files = [], sorted(DATA.glob("more/dry/KFDR*"))
    for prefix in RAINS:
        volume, sweep = lowest(next(DATA.glob(f"level2/{prefix}*")))
        rain = kept(volume, sweep, Settings()) & (sweep.fields["RH"] >= 0.95)
        rains.append({name: np.where(rain, values, np.nan) for name, values in sweep.fields.items()})
    totals = defaultdict(lambda: defaultdict(lambda: np.zeros(2, int)))
    with tempfile.TemporaryDirectory() as folder:
        for path in files:
            survey([other for other in files if other != path], made := f"{folder}/{path.name}.nc", workers=0)
            volume, dry = lowest(path)
            found = Settings().updated({"qc_clutter.map": made}).qc_map().sweeps[0]
            mapped = np.isfinite(found.levels())[np.ix_(*cells_of(dry.azimuth, dry.range))]
            for profile in ("paper", "auto"):
                for margin in MARGINS:
                    changes = {} if margin is None else {"qc_clutter": {"map": made, "margin_db": margin}}
                    for name, *amounts in counts(
                        volume, dry, rains, Settings(profile=profile).updated(changes), mapped
                    ):
                        totals[profile, margin][name] += amounts
    for (profile, margin), own in totals.items():
        print(profile, "no map" if margin is None else f"margin {margin} dB")
        for name, (part, whole) in own.items():
            print(f"  {name:28}{part / whole:8.2%}  {part:,} of {whole:,}")


if __name__ == "__main__":
    main()
