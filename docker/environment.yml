# FEniCSx and all else that gpfem needs, from conda-forge. From the top of the checkout:
#   conda env create -f docker/environment.yml
#   conda run -n gpfem pip install --no-deps .
# --no-deps keeps pip from adding the FEniCSx wheel, a second PETSc and a second MPI.
name: gpfem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - slepc4py
  - mpich
  - c-compiler
  - h5py>=3.11
  - matplotlib-base>=3.9
  - mpi4py>=4.1
  - numpy>=2
  - packaging>=24.2
  - pint>=0.24.4
  - psutil>=6
  - pyvista>=0.47
  - scipy>=1.13
  - setuptools>=77.0.3
  - threadpoolctl>=3.5
  - pip
