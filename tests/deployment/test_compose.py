from urllib.parse import urlsplit

import distributed
import psycopg
import pytest
from psycopg import sql

from subspan import Client
from tests.support.commands import table
from tests.support.compose import Stack, instructions, mounts, services
from tests.support.planted import planted

BASE, CLUSTER = "docker-compose.yml", "docker-compose.cluster.yml"


def nodes(stack):
    return {name: each for name, each in stack.items() if "subspan node" in " ".join(each.get("command", ()))}


def run_to_the_end(stack):
    stack.up("client")
    stack.wait("client", "service_completed_successfully")
    return stack.processes["client"].stdout


@pytest.fixture(scope="module")
def first_up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compose")
    with Stack(folder, BASE) as stack:
        printed = run_to_the_end(stack)
        return folder, printed, stack.logs()


def test_up_completes_a_target_and_logs_no_secret(first_up):
    folder, printed, logs = first_up
    target, result = table(folder / "client" / "data.csv"), table(folder / "client" / "completed.csv")
    assert result.notna().all(axis=None)
    assert result.where(target.notna()).equals(target)
    assert f"{len(nodes(services(BASE))) - 1} sites kept; left out: desert" in printed
    assert f"\n{result.index[0]}," in printed
    tokens = [path.read_text().strip() for path in folder.glob("*/token")]
    assert len(set(tokens)) == len(nodes(services(BASE))) + 2
    assert not any(token in logs for token in tokens)


def test_a_second_up_keeps_the_tokens_and_gives_the_same_result(first_up):
    folder, printed, logs = first_up
    with Stack(folder, BASE) as stack:
        assert run_to_the_end(stack) == printed
        assert "Invited" in logs
        assert "Invited" not in stack.logs()


def test_the_second_file_puts_the_coordinator_on_postgresql_and_dask(postgres, tmp_path):
    server = postgres.new_database()

    def start_database(stack):
        """What the postgres image does with its variables, on the server that the tests have."""
        service = stack.services["postgres"]
        user, password_file = (service["environment"][f"POSTGRES_{key}"] for key in ("USER", "PASSWORD_FILE"))
        volume, place = next(each.split(":")[:2] for each in service["volumes"] if each.endswith(":ro"))
        password = (tmp_path / volume / password_file.removeprefix(f"{place}/")).read_text().strip()
        with psycopg.connect(server, autocommit=True) as connection:
            name = sql.Identifier(user)
            connection.execute(sql.SQL("CREATE ROLE {} LOGIN PASSWORD {}").format(name, password))
            connection.execute(sql.SQL("CREATE DATABASE {} OWNER {}").format(name, name))
        return urlsplit(server).port

    with Stack(tmp_path, BASE, CLUSTER, provided={"postgres": start_database}) as stack:
        stack.up("coordinator")
        stack.wait("coordinator", "service_healthy")
        url, case = f"http://127.0.0.1:{stack.ports['coordinator']}", planted(0)
        with (
            Client(url, (tmp_path / "admin" / "token").read_text()) as admin,
            distributed.Client(f"127.0.0.1:{stack.ports['scheduler']}", set_as_default=False) as dask,
        ):
            admin.create_study("air")
            for index, summary in enumerate(case.summaries):
                with Client(url, admin.invite("air", str(index)).token) as site:
                    site.send_summary("air", str(index), summary)
            assert not dask.get_task_stream()
            assert admin.study("air").representation
            assert dask.get_task_stream()
        assert not list((tmp_path / "state").iterdir())


def test_each_node_sees_only_a_volume_of_its_own():
    stack = services(BASE, CLUSTER)
    assert len(nodes(stack)) >= 4
    for name, node in nodes(stack).items():
        (volume,) = mounts(node).values()
        users = {
            other for other, each in stack.items() if any(v.startswith(f"{volume}:") for v in each["volumes"])
        }
        assert users == {name, "setup"}
        assert "backend" not in node.get("networks", ())


def test_ports_are_published_on_loopback_only():
    ports = [port for service in services(BASE, CLUSTER).values() for port in service.get("ports", ())]
    assert ports
    assert all(port.startswith("127.0.0.1:") for port in ports)


def test_one_image_is_built_whose_user_is_not_root_and_owns_every_mount():
    stack = services(BASE, CLUSTER)
    (builder,) = (service for service in stack.values() if "build" in service)
    (user,) = instructions("USER")
    assert int(user.partition(":")[0]) > 0
    for service in (each for name, each in stack.items() if name != "postgres"):
        assert service["image"] == builder["image"]
        assert "user" not in service
        assert set(map(str, mounts(service))) <= set(builder["build"]["args"]["MOUNTS"].split())
