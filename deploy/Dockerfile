# From the root of the repository: docker build -f deploy/Dockerfile -t xdineof .
ARG PYTHON=3.12

FROM python:${PYTHON}-slim AS build
ARG EXTRAS=s3,gcs,azure,geotiff
COPY . /source
RUN python -m venv /opt/xdineof && /opt/xdineof/bin/pip install --no-cache-dir "/source[${EXTRAS}]"

FROM python:${PYTHON}-slim
# rasterio's wheels need the system's libexpat, which the slim image lacks.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/xdineof /opt/xdineof
RUN useradd --uid 1000 --create-home xdineof
# Dask supplies the parallelism, so BLAS gets one thread. The thresholds let NumPy reuse its
# temporaries; Dask's own would have each of them mapped anew.
ENV PATH=/opt/xdineof/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MALLOC_ARENA_MAX=2 \
    MALLOC_MMAP_THRESHOLD_=33554432 \
    MALLOC_TRIM_THRESHOLD_=67108864
USER 1000:1000
WORKDIR /home/xdineof

# No entry point: the one image serves as client, scheduler and worker, so their versions agree.
CMD ["xdineof", "--help"]
