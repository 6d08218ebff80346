"""A finished Zarr output as netCDF or GeoTIFF, one step of time after another."""

import numpy as np

from ..model.errors import UsageError
from ..read.hdf import HDF5_LOCK
from .layout import Layout
from .zarr_output import ZarrOutput, as_stored, field_attrs, file_attrs

TIFF_ENDINGS = ("tif", "tiff")
_MOST_BANDS = 65_535


def write_netcdf(output: ZarrOutput, path: str) -> None:
    import netCDF4

    layout = output.layout
    with HDF5_LOCK, netCDF4.Dataset(path, "w") as file:
        file.setncatts(file_attrs(layout, output.status))
        file.sync()  # so that our stamp lies at the start of the file
        for dim, size in layout.sizes.items():
            file.createDimension(dim, size)
        for name, coordinate in layout.coords.items():
            dims, values, attrs = as_stored(coordinate)
            is_text = values.dtype.kind == "O"
            variable = file.createVariable(name, str if is_text else values.dtype, dims, zlib=len(dims) > 1)
            variable.setncatts(attrs)
            variable[...] = values
        for name, field in layout.fields.items():
            shape, is_nan = layout.step_shape(name), field.fill != field.fill
            variable = file.createVariable(
                name, field.dtype, ("time", *field.dims), zlib=True, complevel=1,
                chunksizes=(*[1] * (len(shape) - 1), *shape[-2:]), fill_value=field.fill if is_nan else False,
            )  # fmt: skip
            attrs = field_attrs(layout, field)
            typed = {key: np.array(attrs[key], field.dtype) for key in ("flag_values", "flag_masks") if key in attrs}
            variable.setncatts(attrs | typed)
            variable.set_var_chunk_cache(size=1 << 20)
            for step in range(len(layout.times)):
                own = output.writer.read(name, step, shape) if output.has_data[step] else None
                if own is not None or not is_nan:
                    variable[step] = np.full(shape, field.fill, field.dtype) if own is None else own


def require_room_in_tiff(layout: Layout) -> None:
    if (count := len(layout.times)) > _MOST_BANDS:
        raise UsageError(
            f"a GeoTIFF holds at most {_MOST_BANDS:,} periods, and these are {count:,}; write .zarr or .nc"
        )


def write_geotiff(output: ZarrOutput, name: str, path: str) -> None:
    """One field, with a band for each period and north at the top."""
    import rasterio

    layout = output.layout
    field, shape, x, y = layout.fields[name], layout.step_shape(name), layout.coords["x"][1], layout.coords["y"][1]
    spacing, bounds = float(x[1] - x[0]), layout.coords["time_bounds"].values
    corner = rasterio.Affine(spacing, 0, x[0] - spacing / 2, 0, -spacing, y[-1] + spacing / 2)
    with rasterio.open(
        path, "w", driver="GTiff", height=shape[0], width=shape[1], count=len(bounds), dtype=field.dtype.name,
        crs=layout.coords["crs"].attrs["crs_wkt"], transform=corner, nodata=field.fill or None, compress="deflate",
        zlevel=1, interleave="band", blockysize=shape[0], bigtiff="if_safer",
    ) as file:  # fmt: skip
        tags = file_attrs(layout, output.status) | field.attrs
        file.update_tags(
            **{key: str(value) for key, value in tags.items() if key not in ("coordinates", "grid_mapping")}
        )
        for step, (start, end) in enumerate(bounds):
            file.set_band_description(step + 1, f"{start}Z/{end}Z")
        for step in range(len(bounds)):
            values = output.writer.read(name, step, shape) if output.has_data[step] else None
            file.write(np.full(shape, field.fill, field.dtype) if values is None else values[::-1], step + 1)
