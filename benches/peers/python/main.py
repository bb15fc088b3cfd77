"""A child process in Python. The harness runs `main.py CONTESTANT JOB HARNESS`.

A contestant is a file in `contestants` with two functions of a `child.Job`. `serve` announces its
address with `child.tell_parent` and answers until it is killed. `call` does its work once for each
of `child.steps()`. The first line of the file's docstring is its label in the tables.
"""

import importlib
import sys

import child

if __name__ == "__main__":
    key, order, harness = sys.argv[1:]
    contestant = importlib.import_module(f"contestants.{key}")
    job = child.Job(order, harness)
    (contestant.call if job.address else contestant.serve)(job)
