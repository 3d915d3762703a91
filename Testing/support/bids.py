"""Small BIDS datasets, and the official validator."""

import json
import os
import subprocess
from importlib.resources import files

from deno import find_deno_bin

from support.studies import write_scans


def write_dataset(folder, names):
    """Write a phantom subject under each name, such as `sub-01_ses-a_T1w`."""
    places = ["/".join(part for part in name.split("_") if part.startswith(("sub-", "ses-"))) for name in names]
    write_scans(folder, [f"{place}/anat/{name}.nii.gz" for place, name in zip(places, names, strict=True)])
    (folder / "dataset_description.json").write_text('{"Name": "Phantoms", "BIDSVersion": "1.9.0"}')
    return folder


def validator_issues(folder):
    """Return the errors and warnings of bids-validator-deno, bar two: the authors are for the user to name, and
    the top dseg.tsv has no sidecar, which every label map would inherit.

    It is started without the network access that its own launcher grants.
    """
    program = files("bids_validator_deno") / "bids-validator.js"
    rights = ["--no-prompt", "--allow-read", "--allow-env", "--allow-sys=osRelease"]
    command = [find_deno_bin(), "run", *rights, program, "--format", "json", folder]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"})
    assert done.stdout, done.stderr
    issues = json.loads(done.stdout)["issues"]["issues"]
    return sorted(
        (issue["code"], issue.get("subCode", ""), issue.get("location", ""))
        for issue in issues
        if issue["code"] != "TOO_FEW_AUTHORS" and (issue["severity"], issue.get("location")) != ("warning", "/dseg.tsv")
    )
