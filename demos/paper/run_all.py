"""Run all six experiments of Bao and Zhang, and say which of the paper's findings hold."""

import sys
import time

import a_flory_huggins
import b_double_well
import c_droplet
import d_surface_width
import e_limits_in_k
import f_order_in_time
from common import options

EXPERIMENTS = (a_flory_huggins, b_double_well, c_droplet, d_surface_width, e_limits_in_k, f_order_in_time)

if __name__ == "__main__":
    arguments, start = options(__doc__), time.perf_counter()
    verdicts = [experiment.main(arguments) for experiment in EXPERIMENTS]
    seconds = time.perf_counter() - start
    print(
        f"All findings hold in {sum(verdicts)} of {len(verdicts)} experiments ({seconds:.0f} s). See {arguments.out}."
    )
    sys.exit(not all(verdicts))
