"""The TOML file that describes a cluster to start through a job queue."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.core.errors import SettingsError, nearest_names
from MultiAtlasSegLib.io.text import read_text
from MultiAtlasSegLib.io.versions import check_format_version

FORMAT_VERSION = 1

_COMMON_OPTIONS: dict[str, type] = {
    "memory": str,
    "python": str,
    "job_name": str,
    "shebang": str,
    "log_directory": str,
    "local_directory": str,
    "death_timeout": int,
    "job_script_prologue": list,
    "job_extra_directives": list,
    "job_directives_skip": list,
}
_QUEUE_OPTIONS: dict[str, dict[str, type]] = {
    "slurm": {"queue": str, "account": str, "walltime": str, "job_mem": str},
    "sge": {"queue": str, "project": str, "walltime": str, "resource_spec": str},
    "pbs": {"queue": str, "account": str, "walltime": str, "resource_spec": str},
    "htcondor": {"disk": str, "job_extra_directives": dict, "submit_command_extra": list},
}
_OWN_KEYS: dict[str, type] = {
    "format_version": int,
    "kind": str,
    "interface": str,
    "scheduler_interface": str,
    "jobs": int,
    "cores": int,
    "tls": dict,
}
_TYPE_NAMES: dict[object, str] = {
    str: "text in quotes",
    int: "a whole number",
    list: "a list of texts",
    dict: "a table",
}
_TLS_KEYS = ("ca_file", "certificate", "key")


@dataclass(frozen=True)
class ClusterFile:
    """`jobs` queue jobs, each running one scan at a time on `cores` cores. `options` go to dask-jobqueue."""

    path: Path
    kind: str
    interface: str
    scheduler_interface: str
    jobs: int
    cores: int
    options: dict[str, Any]
    tls: dict[str, Path] | None


def read_cluster_file(path: Path) -> ClusterFile:
    """Read and check a cluster file. Nothing is started, and Dask is not needed."""
    try:
        content = tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"{path} is not a cluster file in TOML: {error}. Text needs straight quotes.") from error
    check_format_version(content.get("format_version", FORMAT_VERSION), newest=FORMAT_VERSION, source=path)
    kind = str(content.get("kind", "")).lower()
    if kind not in _QUEUE_OPTIONS:
        raise SettingsError(f"{path} must name its queue system as 'kind'. {nearest_names(kind, _QUEUE_OPTIONS)}")
    _check_keys(path, content, _OWN_KEYS | _COMMON_OPTIONS | _QUEUE_OPTIONS[kind])
    if not content.get("interface", "").strip():
        raise SettingsError(
            f'{path} must name the cluster\'s private network interface, such as interface = "ib0". '
            "Whoever reaches a Dask port can run code as you, so none is opened on every network."
        )
    for key in ("jobs", "memory", *(["disk"] if kind == "htcondor" else [])):
        if key not in content:
            raise SettingsError(f"{path} must give '{key}'.")
    return ClusterFile(
        Path(path),
        kind,
        interface=content["interface"],
        scheduler_interface=content.get("scheduler_interface", "").strip() or content["interface"],
        jobs=content["jobs"],
        cores=content.get("cores", 1),
        options={key: value for key, value in content.items() if key not in _OWN_KEYS},
        tls=_tls_files(Path(path), content["tls"]) if "tls" in content else None,
    )


def _check_keys(path: Path, content: dict[str, Any], types: dict[str, type]) -> None:
    for key, value in content.items():
        if key not in types:
            raise SettingsError(f"{path} has the unknown key '{key}'. {nearest_names(key, types)}")
        if type(value) is not types[key] or (isinstance(value, list) and not all(isinstance(v, str) for v in value)):
            raise SettingsError(f"in {path}, '{key}' must be {_TYPE_NAMES[types[key]]}; received {value!r}.")
        if isinstance(value, int) and value < 1:
            raise SettingsError(f"in {path}, '{key}' must be 1 or more; received {value}.")


def _tls_files(path: Path, table: dict[str, Any]) -> dict[str, Path]:
    _check_keys(path, table, dict.fromkeys(_TLS_KEYS, str))
    files = {}
    for key in _TLS_KEYS:
        if key not in table:
            raise SettingsError(f"in {path}, [tls] must give all of {', '.join(_TLS_KEYS)}; '{key}' is missing.")
        files[key] = (path.parent / Path(table[key]).expanduser()).absolute()
        if not files[key].is_file():
            raise SettingsError(f"in {path}, the TLS {key} {files[key]} does not exist.")
    return files
