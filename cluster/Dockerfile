# From the repository's root: docker build -f cluster/Dockerfile -t dpqc-dask .
FROM python:3.12-slim
COPY pyproject.toml README.md /src/
COPY dpqc_dask /src/dpqc_dask
COPY catalogs /src/catalogs
RUN pip install --no-cache-dir /src && useradd --create-home dpqc
USER dpqc
WORKDIR /home/dpqc
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 RAYON_NUM_THREADS=1 MALLOC_ARENA_MAX=1 NUMBA_CACHE_DIR=/home/dpqc/.numba
CMD ["dpqc", "--help"]
