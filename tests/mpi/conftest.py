import os

# A single process would take the serial solvers, and these tests are about PETSc's.
os.environ["FEMKLLM_MPI"] = "1"
