"""The pages that administer, as forms over HTTP, on a coordinator that is served below a path."""

import html
import re

import httpx
import pytest
import trustme

from subspan.io.subspace_files import encode
from subspan_coordinator.settings import CoordinatorSettings
from subspan_coordinator.web.addresses import needs_authority
from tests.support.coordinator import Coordinator

PUBLIC_URL = "http://subspan.example.org/below"
NAME = "a?b#c%2F <i>"


@pytest.fixture(scope="module")
def coordinator(tmp_path_factory):
    with Coordinator(tmp_path_factory.mktemp("below"), public_url=PUBLIC_URL) as running:
        yield running


class Visitor:
    """Follows links and sends forms as a browser would. Every address must be below the path."""

    def __init__(self, coordinator, token):
        self.http = httpx.Client(
            base_url=coordinator.url, trust_env=False, follow_redirects=True, timeout=None
        )
        self._arrive(self.http.get("/below"))
        self.press("Sign in", token=token)

    def _arrive(self, response):
        self.status, self.path, self.page = (
            response.status_code,
            response.url.raw_path.decode(),
            response.text,
        )
        self.text = html.unescape(re.sub(r"<[^>]*>", "", self.page))
        for address in (self.path, *re.findall(r'(?:href|action|src)="(/[^"]*)"', self.page)):
            assert address.startswith("/below/"), address

    def follow(self, words, position=0):
        link = re.findall(rf'href="([^"]*)">{re.escape(words)}<', self.page)[position]
        self._arrive(self.http.get(html.unescape(link)))
        return self

    def press(self, button, files=None, **given):
        (form,) = [
            one
            for one in re.findall(r"<form.*?</form>", self.page, re.DOTALL)
            if f">{button}</button>" in one
        ]
        filled = re.findall(r'name="(\w+)" value="([^"]*)"', form)
        fields = {name: html.unescape(value) for name, value in filled} | given
        self._arrive(
            self.http.post(html.unescape(re.search(r'action="([^"]*)"', form)[1]), data=fields, files=files)
        )
        return self


def visiting(coordinator, study):
    return Visitor(coordinator, coordinator.admin_token).follow(study.name)


def test_a_token_is_rotated_revoked_and_purged_each_after_a_question(coordinator, case):
    study = coordinator.study()
    study.deliver(NAME, case.summaries[0])
    admin = visiting(coordinator, study).follow("New token")
    assert study.client(NAME).identity().name == NAME
    token = re.search(r"subspan_\w+", admin.press("Replace the token").text)[0]
    assert f"--url {PUBLIC_URL} --review" in admin.text
    assert coordinator.client(token).identity().name == NAME
    admin.follow("Back to the study").follow("Revoke").press("Revoke it")
    assert coordinator.admin.members(study.name)[0].status == "revoked"
    assert coordinator.admin.study(study.name).sites
    admin.follow("Remove all its data").press("Remove it")
    assert not coordinator.admin.study(study.name).sites
    assert not coordinator.admin.members(study.name)
    admin.follow("Settings").follow("Delete…").press("Delete it")
    assert study.name not in [each.name for each in coordinator.admin.studies()]


def test_a_site_hands_in_a_file_and_the_admin_removes_it(coordinator, case):
    study = coordinator.study()
    site = Visitor(coordinator, study.token(NAME))
    assert "subspan node DATA" in site.text
    site.press("Send the summary", {"summary": ("data.csv", b"a,b\n1,2\n")})
    assert (site.status, "not a Subspan summary" in site.text) == (422, True)
    assert "was refused" in visiting(coordinator, study).text
    site.press("Send the summary", {"summary": ("north.summary", encode(case.summaries[0]))})
    assert coordinator.admin.study(study.name).sites[0].digest[:12] in site.text
    visiting(coordinator, study).follow("Remove summary").press("Remove it")
    assert not coordinator.admin.study(study.name).sites


def test_a_member_may_not_administer_nor_touch_another_site(coordinator, case):
    study = coordinator.study(case.summaries[:1])
    site, before = Visitor(coordinator, study.token("other")), coordinator.admin.audit(study.name)
    csrf = re.search(r'name="csrf" value="(\w+)"', site.page)[1]
    deeds = ["settings", "change", "delete", "sites/site-0/remove", "sites/site-0/summary"]
    deeds += [f"members/site-0/{deed}" for deed in ("rotate", "revoke", "purge")]
    paths = [f"{site.path}/{deed}" for deed in deeds] + ["/below/admins", "/below/admins/admin/revoke"]
    admin = Visitor(coordinator, coordinator.admin_token)
    for path in paths:
        assert site.http.get(path).status_code in (403, 405), path
        assert site.http.post(path, data={"csrf": csrf, "name": "x"}).status_code == 403, path
        assert admin.http.post(path, data={"csrf": csrf, "name": "x"}).status_code == 403, path
    assert coordinator.admin.audit(study.name) == before


def test_an_administrator_is_added_signs_in_and_is_revoked(coordinator):
    admin = Visitor(coordinator, coordinator.admin_token).follow("Administrators").press("Add", name=NAME)
    named = Visitor(coordinator, re.search(r"subspan_\w+", admin.text)[0])
    assert NAME in named.text
    admin.follow("Revoke").press("Revoke it")
    assert named.follow("Administrators").path == "/below/sign-in?next=%2Fbelow%2Fadmins"
    assert "your token was revoked" in named.text


def test_the_api_answers_whether_a_proxy_takes_the_path_off_or_not(coordinator):
    for prefix in ("", "/below"):
        assert coordinator.http.get(f"{prefix}/v1/identity").json()["public_url"] == PUBLIC_URL
        assert coordinator.http.get(f"{prefix}/openapi.json").json()["servers"] == [{"url": "/below"}]


def test_a_private_authority_is_recognized(tmp_path, monkeypatch):
    authority = trustme.CA()
    for name in ("private", "public"):
        authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(tmp_path / name)
    authority.cert_pem.write_to_path(tmp_path / "authority")
    assert needs_authority(CoordinatorSettings(tls_certificate=tmp_path / "private"))
    monkeypatch.setattr("certifi.where", lambda: str(tmp_path / "authority"))
    assert needs_authority(CoordinatorSettings(tls_certificate=tmp_path / "public")) is False
