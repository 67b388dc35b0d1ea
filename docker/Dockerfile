# Build from the repository's root: docker build -f docker/Dockerfile -t dolfinx-let .
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /opt/dolfinx-let
# DOLFINx, PETSc, MPI, NumPy and gmsh stay the image's own.
COPY docker/requirements.txt docker/requirements.txt
RUN python3 -m pip install --no-cache-dir -r docker/requirements.txt

# For UMATs.
RUN command -v gfortran || (apt-get update && apt-get install -y --no-install-recommends gfortran)

COPY . .
RUN python3 -m pip install --no-cache-dir --no-deps --editable . && python3 scripts/precompile.py

# Open MPI, if the image has that, would refuse root and more ranks than cores.
ENV OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

CMD ["python3", "demos/unit_cell.py"]
