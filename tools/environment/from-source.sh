#!/bin/bash
# Build Firedrake into the virtual environment ENV_DIR, on Debian 12.
# A finished stage leaves a stamp, so a second call resumes where the first one stopped.
set -euo pipefail

env_dir=$(realpath -m "${1:?usage: from-source.sh ENV_DIR}")
here=$(cd "$(dirname "$0")" && pwd)
log=$env_dir/build.log
stamps=$env_dir/stamps

debian_packages=(
    build-essential gfortran git ninja-build pkg-config python3-dev python3-venv zlib1g-dev
    openmpi-bin libopenmpi-dev libhwloc-dev libopenblas-dev libscalapack-openmpi-dev
    libhdf5-openmpi-dev libmumps-ptscotch-dev libptscotch-dev
)

missing_packages() {
    for package in "${debian_packages[@]}"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"
    done
}

system_packages() {
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -q
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -q --no-install-recommends "$@"
}

pip_() { "$env_dir/bin/python" -m pip "$1" --constraint "$here/constraints.txt" "${@:2}"; }

# These packages must compile against this environment's PETSc, MPI and NumPy. A kill can leave
# one half installed, which pip would take for done.
compile() { pip_ install --no-cache-dir --no-build-isolation --no-deps --force-reinstall "$@"; }

# Their hot loops are elsewhere, and Python's "-g -O3" costs a quarter of an hour on them.
compile_quickly() { CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" compile "$@"; }

build_tools() {
    python3 -m venv "$env_dir"
    pip_ install --upgrade pip setuptools wheel
    pip_ install Cython numpy mpi4py packaging patchelf pkgconfig pybind11 \
        petsctools firedrake-rtree rtree
}

petsc() {
    local lib scotch
    lib=/usr/lib/$(gcc -print-multiarch)
    scotch=$(printf "$lib/lib%s.so," ptesmumps ptscotch ptscotcherr esmumps scotch scotcherr)
    local options=(
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 "--with-make-np=$(nproc)"
        --with-fortran-bindings=0 --with-x=0 --with-zlib
        --with-mumps --with-scalapack-lib=-lscalapack-openmpi
        --with-ptscotch-include=/usr/include/scotch "--with-ptscotch-lib=[${scotch%,}]"
        --with-hdf5-include=/usr/include/hdf5/openmpi
        "--with-hdf5-lib=[$lib/hdf5/openmpi/libhdf5_hl.so,$lib/hdf5/openmpi/libhdf5.so]"
    )
    PETSC_CONFIGURE_OPTIONS="${options[*]}" compile petsc
}

bindings() {
    # petsc4py is one C file, so the others compile beside it.
    compile_quickly petsc4py &
    local petsc4py=$!
    CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi compile_quickly --no-binary h5py h5py
    CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" pip_ install --no-cache-dir --no-deps libsupermesh
    wait "$petsc4py"
}

firedrake() {
    compile_quickly firedrake
    pip_ install firedrake
    OMP_NUM_THREADS=1 "$env_dir/bin/python" -c "import firedrake"
}

slepc() {
    compile_quickly slepc
    compile_quickly slepc4py
    "$env_dir/bin/python" -c "from slepc4py import SLEPc"
}

report_failure() {
    tail -n 25 "$log" >&2
    echo "The build stopped. The full log is $log; the same command resumes it." >&2
}

stage() {
    local title=$1 step=$2
    if [ -e "$stamps/$step" ]; then
        echo "$title: done earlier"
        return
    fi
    echo "$title (started $(date +%H:%M))"
    "$step" >>"$log" 2>&1
    touch "$stamps/$step"
}

if ! grep -qsx 'VERSION_CODENAME=bookworm' /etc/os-release; then
    echo "This recipe is for Debian 12. On another system, run make environment." >&2
    exit 1
fi

mkdir -p "$stamps"
export PATH=$env_dir/bin:$PATH OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
cd "$env_dir"  # away from any folder that shares a package's name
unset PETSC_DIR PETSC_ARCH PYTHONPATH
trap '[ $? = 0 ] || report_failure' EXIT
echo "Building Firedrake in $env_dir."
echo "From nothing, this takes about 25 minutes on 2 cores, once. Log: $log"

# Checked every time: a cached environment can outlive the system it was built on.
mapfile -t missing < <(missing_packages)
if [ ${#missing[@]} -gt 0 ]; then
    echo "[1/6] System packages (the only stage that uses sudo)"
    system_packages "${missing[@]}" >>"$log" 2>&1
else
    echo "[1/6] System packages: present"
fi
stage "[2/6] Build tools" build_tools
stage "[3/6] PETSc with MUMPS, PT-Scotch and HDF5" petsc
stage "[4/6] petsc4py, parallel h5py and libsupermesh" bindings
stage "[5/6] Firedrake" firedrake
stage "[6/6] SLEPc and slepc4py" slepc
touch "$stamps/complete"
