"""A new kind of part needs only its class and its registration, and an unknown kind is refused everywhere."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import subspan
from subspan.compat import NeedsNewerFormatError
from subspan.io import subspace_documents, subspace_files
from subspan.io.disclosure import disclose
from subspan.io.subspace_files import decode, encode, format_of
from subspan.protocol.schemas import Delivery
from subspan.serving.changes import compare, compare_outline
from subspan.serving.provenance import Kept
from subspan.source import enforcement
from subspan.source.parts import DisclosedField, Part
from subspan.source.policy import Policy, PolicyError
from subspan.source.summary import PART_KINDS, summary_from_parts, summary_objections
from subspan_node.consent import Consent, PendingSummary, decide

PLAIN = subspan.Summary(None, np.eye(3, 1), count=90, column_labels=("age", "height", "weight"))
# `Means` takes a floor on the observations as the site's permission, since no option exists for it.
PERMISSIVE = Policy(min_observations=10)


@dataclass(frozen=True, eq=False)
class Means(Part):
    first_format = subspace_documents.FORMAT + 1
    header_fields = frozenset({"mean_labels"})
    array_names = frozenset({"means"})
    reveals = frozenset({"mean"})
    title = "the means of the columns"

    values: np.ndarray

    @property
    def shape(self):
        return self.values.shape

    def validate(self):
        if self.shape != (len(self.labels),):
            raise subspan.InputError("Give one mean for each label.")

    def objection(self, policy):
        return None if policy.min_observations else "This site does not share means."

    def describe(self, context):
        return [
            DisclosedField(
                name="means", meaning=str(dict(zip(self.labels, self.values.tolist(), strict=True)))
            )
        ]

    def risks(self, context):
        return ["The means describe this site's patients."]

    def serialize(self):
        return {"mean_labels": self.labels}, {"means": self.values}

    @classmethod
    def deserialize(cls, fields, arrays):
        return [cls("columns", tuple(fields["mean_labels"]), arrays["means"])] if arrays else []


def with_means(values):
    means = Means("columns", PLAIN.column_labels, np.array(values))
    return summary_from_parts([*PLAIN.parts, means], PLAIN.count, PLAIN.settings)


def changes(earlier, later):
    return compare(Kept(encode(earlier), [], None), Kept(encode(later), [], None))


@pytest.fixture
def wider(monkeypatch):
    """Register `Means`, and return a summary that holds some."""
    monkeypatch.setattr(subspace_files, "FORMAT", Means.first_format)
    PART_KINDS.append(Means)
    yield with_means([61.5, 1.7, 80.0])
    if Means in PART_KINDS:
        PART_KINDS.remove(Means)


def test_a_new_part_is_validated_and_stored_in_the_format_that_it_needs(wider):
    content = encode(wider)
    assert (format_of(content), format_of(encode(PLAIN))) == (Means.first_format, 1)
    assert decode(content).parts[1].values.tolist() == [61.5, 1.7, 80.0]
    assert encode(replace(decode(content), count=90)) == content
    assert len(decode(encode(PLAIN, Means.first_format)).parts) == 1
    with pytest.raises(subspan.InputError, match="one mean for each label"):
        with_means([61.5])
    with pytest.raises(subspan.InputError, match="same part twice"):
        summary_from_parts([*wider.parts, wider.parts[1]], 90, PLAIN.settings)


def test_a_new_part_counts_towards_the_version_of_a_representation(wider):
    summaries = (PLAIN, wider, with_means([62.0, 1.7, 80.0]))
    assert len({subspan.integrate([summary]).version for summary in summaries}) == 3


@pytest.mark.parametrize("older", [1, 2])
def test_an_older_format_neither_drops_a_new_part_nor_carries_it(wider, older):
    with pytest.raises(NeedsNewerFormatError, match="the means of the columns"):
        encode(wider, older)
    relabelled = encode(wider).replace(b'format\\":%d' % Means.first_format, b'format\\":%d' % older)
    with pytest.raises(subspan.InputError, match="unknown part, 'mean_labels'"):
        decode(relabelled)


def test_the_preview_shows_a_new_part_and_stops_promising_that_it_is_absent(wider):
    preview = disclose(encode(wider))
    assert "'age': 61.5" in str(preview)
    assert "It holds 6 numbers" in preview.overview
    assert "The means describe this site's patients." in preview.remarks
    assert "no cell, scale, singular value" in preview.remarks[0]
    assert "no cell, mean, scale" in disclose(encode(PLAIN)).remarks[0]
    assert "the means of the columns" in wider._repr_html_()


def test_the_policy_checks_every_part_of_a_finished_summary(wider, monkeypatch):
    monkeypatch.setattr(enforcement, "summarize_site", lambda *_, **__: wider)
    data = np.random.default_rng(0).normal(size=(30, 3))
    with pytest.raises(PolicyError, match="does not share means"):
        enforcement.summarize_under(Policy(), data)
    both = subspan.Summary(np.eye(9, 2), np.eye(6, 2), count=54)
    assert summary_objections(both, Policy(max_rank=2)) == []
    side, rank = summary_objections(both, Policy(sides="columns", max_rank=1))
    assert ("only its columns" in side, "max_rank=2" in rank) == (True, True)


@pytest.mark.parametrize("consent", [Consent(), Consent(resend=True), Consent(standing=True)])
def test_a_part_outside_the_policy_leaves_only_with_approval_of_that_summary(wider, consent):
    later = consent.standing
    pending = PendingSummary(wider, Policy(), later, later, changes(wider, with_means([62.0, 1.7, 80.0])))
    assert decide(pending, consent).obstacles == ["This site does not share means."]
    assert decide(pending, consent).phase != "sending"
    assert decide(pending, replace(consent, approved=True)).phase == "sending"
    assert decide(replace(pending, policy=PERMISSIVE), consent).phase == "sending"


def test_a_new_part_is_a_widening_that_no_standing_approval_covers(wider):
    added = changes(PLAIN, wider)
    assert added.widenings == ["the means of the columns, with 3 labels ('age', 'height', 'weight')"]
    assert (
        decide(PendingSummary(wider, PERMISSIVE, True, True, added), Consent(standing=True)).phase
        == "changed"
    )
    assert changes(wider, PLAIN).sentences() == ["What changed: it no longer holds the means of the columns."]
    held = Delivery.model_construct(status="current", extents={})
    assert compare_outline(held, wider).widenings == added.widenings


def test_an_unknown_part_is_refused_everywhere(wider):
    content, plain = encode(wider), Kept(encode(PLAIN), [], None)
    PART_KINDS.remove(Means)
    for use in (
        lambda: with_means([61.5, 1.7, 80.0]),
        lambda: encode(wider),
        lambda: decode(content),
        lambda: disclose(content),
        lambda: summary_objections(wider, PERMISSIVE),
        lambda: compare(plain, Kept(content, [], None)),
        lambda: decide(PendingSummary(wider, PERMISSIVE), Consent(approved=True)),
    ):
        with pytest.raises(subspan.InputError, match=r"unknown (kind of )?part"):
            use()
