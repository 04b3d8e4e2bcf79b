"""Four clinics analyse one trial together, from their CSV files to the forest plot, over real HTTP.

No patient's row leaves its clinic. Each clinic sends its moments, fills its gaps with the others' help,
and answers the study's analysis with its coefficients. One clinic never measured the waist.
"""

import json
import os
import secrets
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import subspan

CLINICS = {"harbour": 320, "hillside": 240, "old town": 180, "riverside": 110}
FORMULA = "systolic ~ C(arm, ref='placebo') + age + waist"
random = np.random.default_rng(0)


def write_patients(clinic, count):
    """Invent a clinic's patients. The drug lowers systolic pressure by 6 mmHg."""
    build, is_treated = random.normal(size=count), random.random(count) < 0.5
    age, waist = random.normal(58 + random.normal(0, 3), 10, count), random.normal(92 + 11 * build, 4)
    systolic = random.normal(80 + random.normal(0, 3) + 0.4 * age + 0.4 * waist - 6 * is_treated, 9)
    measurements = pd.DataFrame(
        {
            "systolic": systolic,
            "diastolic": random.normal(25 + 0.42 * systolic, 5),
            "waist": np.nan if clinic == "riverside" else waist,
            "weight": random.normal(78 + 12 * build, 5),
            "glucose": np.exp(random.normal(1.4 + 0.005 * age + 0.08 * build, 0.1)),
        }
    )
    patients = measurements.mask(random.random(measurements.shape) < 0.15).round(1)
    patients.insert(0, "patient", [f"P{number:04}" for number in range(count)])
    patients = patients.assign(age=age.round(), arm=np.where(is_treated, "drug", "placebo"))
    patients.to_csv(path := Path(f"{clinic}.csv"), index=False)
    return path


@contextmanager
def running_coordinator(admin_token):
    """Start a coordinator on a free port of this machine, and yield its address."""
    with TemporaryDirectory() as state:
        command = [sys.executable, "-m", "subspan_cli", "coordinator", "--state", state, "--port=0", "--json"]
        variables = os.environ | {"SUBSPAN_ADMIN_TOKEN": admin_token, "SUBSPAN_LOG_LEVEL": "warning"}
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=variables) as process:
            try:
                yield json.loads(process.stdout.readline())["url"]
            finally:
                process.terminate()


files = {clinic: write_patients(clinic, count) for clinic, count in CLINICS.items()}
admin_token = secrets.token_hex(16)
with running_coordinator(admin_token) as url, subspan.Client(url, admin_token) as admin:
    # The administrator creates the study, asks for an analysis, and invites the clinics.
    admin.create_study("trial", subspan.StudySettings(sides="columns", share="moments"))
    admin.add_analysis("trial", "primary", FORMULA)
    tokens = {clinic: admin.invite("trial", clinic).token for clinic in CLINICS}

    # Each clinic sends its summary. At a real site, `subspan node DATA --share moments` does this.
    for clinic, file in files.items():
        with subspan.Client(url, tokens[clinic]) as client:
            summary = subspan.summarize(subspan.read(file), settings=client.identity().summary_settings())
            client.send_summary("trial", clinic, summary)

    # Each clinic answers. At a real site, `subspan analysis answer primary DATA` does this, after a preview.
    for clinic, file in files.items():
        with subspan.Client(url, tokens[clinic]) as client:
            asked = client.analyses("trial")["primary"]
            result = subspan.complete(subspan.read(file), client.representation("trial"), "fast")
            client.send_answer(
                "trial", "primary", clinic, subspan.analyze(result, asked.formula, asked.family)
            )

    combined = admin.combined("trial", "primary")

print(combined)
combined.plot().savefig("trial.png")
print("The forest plot is in trial.png.")
