"""The run that test_checkpoint.py kills: ``python interruptible_run.py PATH SECONDS``."""

import sys

from helpers import line_problem

import sldg_fd as sl

SETTINGS = {"dt": 0.001, "t_end": 2.0, "samples": 96, "seed": 3, "record_every": 100}


def run(**options):
    problem = line_problem()
    return sl.run_ensemble(problem, batch_size=8, field_times=[0.01], **SETTINGS, **options)


if __name__ == "__main__":
    run(checkpoint=sys.argv[1], checkpoint_seconds=float(sys.argv[2]), progress=True)
