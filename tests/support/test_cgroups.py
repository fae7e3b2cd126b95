"""The limits of containers and of Slurm's jobs, on trees like Linux's."""

import math

import pytest

from sldg_fd.support import cgroups


def tree(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(str(text))
    return cgroups.free_bytes(folder / "proc")


def test_version_2_with_the_limit_above_the_task(tmp_path):
    files = {
        "proc/cgroup": "0::/slurm/job_7/step_0/task_3",
        "proc/mountinfo": f"30 23 0:26 / {tmp_path}/sys rw shared:4 - cgroup2 cgroup2 rw",
        "sys/slurm/job_7/step_0/task_3/memory.max": "max\n",
        "sys/slurm/job_7/memory.max": 1000,
        "sys/slurm/job_7/memory.current": 400,
        "sys/slurm/job_7/memory.stat": "anon 250\ninactive_file 100\nactive_file 50\n",
        "sys/slurm/memory.max": 5000,
    }
    assert tree(tmp_path, files) == 750


@pytest.mark.parametrize("root, job", [("/", "slurm/job_7"), ("/slurm/job_7", ".")])
def test_version_1_also_where_the_mount_shows_a_part(tmp_path, root, job):
    files = {
        "proc/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n",
        "proc/mountinfo": f"31 23 0:27 {root} {tmp_path}/sys rw - cgroup cgroup rw,memory",
        f"sys/{job}/step_0/memory.limit_in_bytes": 9223372036854771712,
        f"sys/{job}/memory.limit_in_bytes": 1000,
        f"sys/{job}/memory.usage_in_bytes": 300,
    }
    assert tree(tmp_path, files) == 700


def test_without_them_there_is_no_limit(tmp_path):
    assert tree(tmp_path, {}) == math.inf
