import os
import sys
from functools import partial

import pytest

from MultiAtlasSegLib.core.errors import InputError, MultiAtlasSegError, SettingsError
from MultiAtlasSegLib.study import clusters
from MultiAtlasSegLib.study.cluster_file import read_cluster_file
from MultiAtlasSegLib.study.spread import Spread, run_jobs
from support.clusters import LOOPBACK_INTERFACE, loopback_cluster
from support.jobs import act, log_setup

posix = pytest.mark.skipif(os.name != "posix", reason="job queues are for POSIX systems")
COMMON = f'interface = "{LOOPBACK_INTERFACE}"\njobs = 1\ncores = 4\nmemory = "4GiB"\n'
SLURM = 'kind = "slurm"\n' + COMMON


def cluster_file(folder, text):
    (folder / "cluster.toml").write_text(text)
    return folder / "cluster.toml"


@posix
@pytest.mark.parametrize(
    ("kind", "keys", "lines"),
    [
        (
            "slurm",
            'queue = "short"\naccount = "lab"\nwalltime = "02:00:00"',
            [
                "#SBATCH -p short",
                "#SBATCH -A lab",
                "#SBATCH --cpus-per-task=4",
                "#SBATCH --mem=4G",
                "#SBATCH -t 02:00:00",
            ],
        ),
        (
            "sge",
            'queue = "all.q"\nresource_spec = "h_vmem=4G"\nwalltime = "02:00:00"\njob_extra_directives = ["-pe smp 4"]',
            ["#$ -q all.q", "#$ -l h_vmem=4G", "#$ -l h_rt=02:00:00", "#$ -pe smp 4"],
        ),
        (
            "pbs",
            'queue = "workq"\nwalltime = "02:00:00"',
            ["#PBS -q workq", "#PBS -l select=1:ncpus=4:mem=4096MB", "#PBS -l walltime=02:00:00"],
        ),
        (
            "htcondor",
            'disk = "1GiB"',
            ["MY.DaskWorkerCores = 4", f"MY.DaskWorkerMemory = {4 << 30}", f"MY.DaskWorkerDisk = {1 << 30}", "Queue"],
        ),
    ],
)
def test_the_job_script_asks_for_what_the_file_says_and_ports_stay_on_its_interface(tmp_path, kind, keys, lines):
    pytest.importorskip("dask_jobqueue")
    psutil = pytest.importorskip("psutil")
    text = f'kind = "{kind}"\n{COMMON}job_script_prologue = ["module load python"]\n{keys}'
    with clusters.start_cluster(read_cluster_file(cluster_file(tmp_path, text))) as cluster:
        script, address = cluster.job_script(), cluster.scheduler_address
        listening = {port.laddr.ip for port in psutil.Process().net_connections() if port.status == "LISTEN"}
    assert set(lines) <= set(script.splitlines())
    assert address.startswith("tcp://127.0.0.1:") and listening == {"127.0.0.1"}
    assert script.index("module load python") < script.index(f"-m distributed.cli.dask_worker {address}")
    assert f"--interface {LOOPBACK_INTERFACE}" in script


def test_a_scheduler_that_dies_ends_the_run_with_a_message(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(clusters, "_UPKEEP_SECONDS", 0.5)
    with loopback_cluster(tmp_path, worker_count=1) as (address, processes):
        outcomes = run_jobs(act, [2, "linger"], setup=partial(log_setup, tmp_path), spread=Spread(scheduler=address))
        assert next(outcomes) == (2, 4)
        processes[0].kill()
        with pytest.raises(MultiAtlasSegError, match="scheduler was lost"):
            next(outcomes)


@posix
def test_a_machine_without_the_queues_commands_is_told_apart_from_a_login_node(tmp_path, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SettingsError, match="needs 'sbatch', which is not on the PATH"):
        list(run_jobs(act, [1], setup=dict, spread=Spread(cluster=cluster_file(tmp_path, SLURM))))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "slurm"\njobs = 1\nmemory = "4GB"', "network interface"),
        ('kind = "slurm"\njobs = 1\nmemory = "4GB"\ninterface = ""', "network interface"),
        ('kind = "lsf"\n' + COMMON, "Valid: slurm, sge, pbs, htcondor"),
        ('kind = "htcondor"\n' + COMMON, "must give 'disk'"),
        (SLURM + 'waltime = "1:00:00"', "unknown key 'waltime'. Nearest: walltime"),
        (SLURM + "walltime = 01:00:00", "text in quotes"),
        (SLURM.replace("jobs = 1", "jobs = 0"), "1 or more"),
        (SLURM + "format_version = 2", "format version 2"),
        (SLURM + '[tls]\nca_file = "none.pem"', "does not exist"),
        (SLURM + "[tls]", "is missing"),
        ("kind: slurm", "TOML"),
    ],
)
def test_a_wrong_cluster_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_cluster_file(cluster_file(tmp_path, text))


def test_an_interface_that_this_machine_lacks_is_refused(tmp_path):
    pytest.importorskip("dask_jobqueue")
    with pytest.raises(SettingsError, match="'absent0', which this machine lacks"):
        clusters.start_cluster(read_cluster_file(cluster_file(tmp_path, SLURM + 'scheduler_interface = "absent0"')))


def test_without_dask_the_message_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="'cluster' extra"):
        list(run_jobs(act, [1], setup=dict, spread=Spread(cluster=cluster_file(tmp_path, SLURM))))
