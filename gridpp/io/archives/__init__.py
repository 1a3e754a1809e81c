"""Gridded archives and grids: finding, reading and joining their files. The package is internal.

`_archive.open_archive` goes through these steps:

1. `_sources` finds the files. Those within downloads (`_contents`) are read in place (`_packed`, `_bzip2`, `_bytes`),
   or where that is impossible from a copy in the cache (`_unpack`).
2. `_netcdf` and `_grib` describe each file as a `Part`, which holds a grid and says where each map lies (`_maps`).
3. `_align` matches the grids of the files, and `_crop` chooses the cells.
4. `_wind` sorts the maps into variables, `_layout` chooses the chunks, and `_join` and `_stored` build the Dask arrays,
   whose tasks run `_assemble`. Each array has a `_recipe`, by which `_daily` reads only the hours that it needs.
5. The static fields (`_grid`) are screened (`_screen`) and, if they lie on another grid, resampled (`_resample`).

`_downscale` interpolates an opened archive to a finer terrain.
"""
