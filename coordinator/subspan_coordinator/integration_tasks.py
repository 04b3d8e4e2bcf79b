"""The work on studies that the coordinator hands to its workers. The server never imports the solvers."""

from dataclasses import replace

from subspan.io.subspace_files import decode_representation, decode_summary, encode
from subspan.protocol.descriptions import selection_of
from subspan.protocol.schemas import Selection, StudySettings
from subspan.settings import Column
from subspan.source.summary import Summary
from subspan_coordinator.store.standings import shared_part


def integrate_study(
    contents: dict[str, bytes], set_aside: dict[str, str], settings: StudySettings
) -> tuple[bytes, Selection]:
    from subspan.integration.integrate import integrate

    merged = integrate(_decoded(contents, settings), settings=settings, set_aside=True)
    merged = replace(merged, set_aside={**merged.set_aside, **set_aside})
    return encode(merged), selection_of(merged)


def integrate_others(
    whole: bytes, site: str, contents: dict[str, bytes], settings: StudySettings
) -> tuple[bytes, Selection]:
    from subspan.integration.members import for_member

    others = for_member(decode_representation(whole), site, _decoded(contents, settings), settings)
    return encode(others), selection_of(others)


def read_dictionary(content: bytes, name: str) -> dict[str, Column]:
    from subspan.io.dictionary import parse_dictionary

    return parse_dictionary(content, name)


def _decoded(contents: dict[str, bytes], settings: StudySettings) -> dict[str, Summary]:
    return {site: shared_part(decode_summary(content), settings.sides) for site, content in contents.items()}
