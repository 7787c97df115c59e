# One image for the scheduler, the workers and the job. Build it from the project's root:
#   docker build -f deploy/Dockerfile -t dask-scalable .
FROM python:3.12-slim

COPY pyproject.toml README.md /source/
COPY dask_scalable /source/dask_scalable
RUN pip install --no-cache-dir "/source[all]" bokeh && rm -r /source
COPY jobs/*.toml /jobs/

# Dask supplies the threads. Kernels are compiled on first use, for the processor that they find.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=/tmp/kernels
RUN useradd --create-home --uid 1000 dask
USER 1000
WORKDIR /home/dask
CMD ["dask-scalable", "--help"]
