"""The OpenAPI document: its examples work, and what it describes does not break the server."""

import subprocess
import sys
from pathlib import Path

from tests.support.coordinator import Coordinator
from tests.support.processes import DEADLINE, environment


def test_every_example_works(coordinator, study):
    paths, tried = coordinator.http.get("/openapi.json").json()["paths"], 0
    for pattern, operations in paths.items():
        content = operations.get("post", {}).get("requestBody", {}).get("content", {})
        for example in content.get("application/json", {}).get("examples", {}).values():
            body = example["value"]
            if pattern == "/v1/studies":
                body = body | {"name": f"{body['name']} {study.name}"}
            response = coordinator.http.post(
                pattern.format(study=study.name, name="north", target="t"), json=body
            )
            assert response.is_success, (pattern, response.text)
            tried += 1
    assert tried == 8


_CONFIGURATION = """
[[operations]]
exclude-name = "DELETE /v1/studies/{{study}}"
parameters = {{ "path.study" = "air", "path.site" = "north" }}

[[operations]]
include-path = "/v1/studies/{{study}}/sites/{{site}}/summary"
headers = {{ Authorization = "Bearer {site_token}" }}
"""


def test_schemathesis_finds_no_server_error(tmp_path, case):
    with Coordinator(tmp_path / "state", workers=1) as coordinator:
        study = coordinator.study(case.summaries, name="air")
        # The examples' own site would be rotated and revoked, so another one sends the summaries.
        configuration = _CONFIGURATION.format(site_token=study.token("fuzzer")).replace("north", "fuzzer")
        (tmp_path / "schemathesis.toml").write_text(configuration)
        checks = (
            "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
        )
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{coordinator.url}/openapi.json"]
        command += [f"--checks={checks}", "--phases=coverage,fuzzing", "--max-examples=15", "--seed=1"]
        command += ["--exclude-operation-id=delete_study", "--suppress-health-check=all", "--no-color"]
        command += [
            f"--header=Authorization: Bearer {coordinator.admin_token}",
            f"--request-timeout={DEADLINE}",
        ]
        run = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True)
        assert run.returncode == 0, run.stdout + run.stderr
        requests = [line for line in coordinator.logs() if line["event"] == "request"]
    assert max(line["status"] for line in requests) < 500
    assert len(requests) > 500
    reached = {line["route"] for line in requests if line["status"] == 422}
    assert {"/v1/studies/{study}/completions", "/v1/studies/{study}/sites/{site}/summary"} <= reached
