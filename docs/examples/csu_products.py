import numpy as np
from csu_radartools import csu_blended_rain, csu_fhc

from dpqc_dask import derived_field


@derived_field(needs=["CZ", "DR", "KD"], units="mm/h", range=(0, 500), step=0.01)
def RC(sweep):
    """Blended rain rate."""
    dz, zdr, kdp = (sweep[name].values.astype(float) for name in ("CZ", "DR", "KD"))
    return csu_blended_rain.calc_blended_rain(dz=dz, zdr=zdr, kdp=kdp)[0]


@derived_field(needs=["CZ", "DR", "RH", "KD"], range=(1, 10), step=1)
def FH(sweep, *, band: str = "S", melting_km: float = 4.0):
    """Hydrometeor type, from 1 (drizzle) to 10 (big drops)."""
    level = float(sweep.get("melting_level", np.nan)) / 1000  # from the sounding, if there is one
    celsius = 6.5 * ((melting_km if np.isnan(level) else level) - sweep["height"].values)
    dz, zdr, rho, kdp = (sweep[name].values.astype(float) for name in ("CZ", "DR", "RH", "KD"))
    kinds = csu_fhc.csu_fhc_summer(dz=dz, zdr=zdr, rho=rho, kdp=kdp, T=celsius, use_temp=True, band=band)
    return np.where(np.isfinite(dz + zdr + rho + kdp), kinds, np.nan)
