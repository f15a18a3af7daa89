"""The scripts that each kind of queue is given, and the reading of its answers."""

import re

import pytest

from faki.models import Cluster
from faki.models.queues import QUEUES, parse_job_id

TABLE = {"jobs": 1, "memory": "64G", "members": 2, "cores": 2}
BANNER = "Maintenance on 24.12.2026 from 10:00\n2 nodes are down\n"


@pytest.mark.filterwarnings("ignore:The OAR property")
@pytest.mark.parametrize(
    ("keys", "lines"),
    [
        ({"kind": "slurm"}, ["#SBATCH --mem=64G", "#SBATCH -t 01:00:00"]),
        ({"kind": "slurm", "memory": "1.5 GB"}, ["#SBATCH --mem=1536M"]),
        ({"kind": "lsf"}, ["#BSUB -W 01:00", '#BSUB -o "{logs}/job-%J.log"']),
        ({"kind": "lsf", "walltime": "1-02:00:30"}, ["#BSUB -W 26:01"]),
        ({"kind": "lsf", "walltime": "2:30"}, ["#BSUB -W 2:30"]),
        ({"kind": "sge"}, ["#$ -pe smp 4", "#$ -l mem_free=16384M", '#$ -o "{logs}/"']),
        ({"kind": "pbs"}, ["#PBS -l select=1:ncpus=4:mem=64GB", '#PBS -o "{logs}/"', '#PBS -e "{logs}/"']),
        ({"kind": "moab", "walltime": "2-00:00:00"}, ["#PBS -l walltime=48:00:00", '#PBS -o "{logs}/"']),
        ({"kind": "oar"}, ['#OAR -O "{logs}/job-%jobid%.out"']),
        ({"kind": "htcondor", "job_extra_directives": ["rank = Mips"]}, ["rank = Mips", "LogDirectory = {logs}"]),
    ],
)
def test_job_script_requests_table_resources(tmp_path, keys, lines):
    logs = tmp_path / "my logs"
    assert {line.format(logs=logs) for line in lines} <= set(render_job_script(keys, logs).splitlines())


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, ["--mem=64G", "--ntasks=4"]),
        ({"job_extra_directives": ["--mem-per-cpu=2G"]}, ["--ntasks=4", "--mem-per-cpu=2G"]),
        ({"job_extra_directives": ["-n 2", "-c 2"]}, ["--mem=64G", "-n 2", "-c 2"]),
        ({"job_extra_directives": ["--ntasks-per-node=4"]}, ["--mem=64G", "--ntasks-per-node=4"]),
        ({"job_cpu": 8}, ["-n 1", "--cpus-per-task=8", "--mem=64G"]),
    ],
)
def test_slurm_job_has_task_for_each_core_and_one_memory_request(tmp_path, keys, expected):
    assert re.findall(r"#SBATCH (--mem.*|-[nc] .*|--ntasks.*|--cpus.*)", render_job_script(keys, tmp_path)) == expected


def test_user_sge_directives_replace_defaults(tmp_path):
    text = render_job_script(
        {"kind": "sge", "resource_spec": "h_vmem=16G", "job_extra_directives": ["-pe omp 4"]}, tmp_path
    )
    assert "-pe omp 4" in text and "-pe smp" not in text and "mem_free" not in text


def render_job_script(keys, logs):
    cluster = Cluster(TABLE | keys, logs)
    job_class = getattr(pytest.importorskip("dask_jobqueue"), QUEUES[cluster.kind].cluster_class).job_cls
    return job_class("tcp://127.0.0.1:1", name="faki-0", **cluster._build_job_options(job_class)).job_script()


@pytest.mark.parametrize(
    ("kind", "answer", "cluster"),
    [
        ("slurm", "Submitted batch job 731", None),
        ("slurm", "Submitted batch job 731 on cluster big2", "big2"),
        ("slurm", "731;big2", "big2"),
        ("pbs", "731.head1.example", None),
        ("sge", 'Your job 731 ("faki") has been submitted', None),
        ("lsf", "Job <731> is submitted to queue <q1>.", None),
        ("htcondor", "1 job(s) submitted to cluster 731.", None),
        ("oar", "OAR_JOB_ID=731", None),
        ("moab", "Moab.731", None),
    ],
)
def test_job_id_is_parsed_among_banners(kind, answer, cluster):
    assert parse_job_id(kind, f"{BANNER}{answer}\n{BANNER}") == ("731", cluster)
    assert parse_job_id(kind, BANNER) is None
