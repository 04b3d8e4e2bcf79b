"""Comparing the site's summary with the one that the coordinator holds, and sending it if allowed."""

import hashlib

from subspan.client.client import Client
from subspan.io.subspace_files import decode_summary, encode
from subspan.protocol.problems import RefusedError
from subspan.protocol.schemas import Delivery, Identity
from subspan.serving.changes import compare, compare_outline
from subspan.serving.provenance import Kept
from subspan.source.summary import with_moments
from subspan_node import compat
from subspan_node.consent import (
    Consent,
    PendingSummary,
    StandingApproval,
    decide,
    has_new_warning,
    reason_for_sending,
)
from subspan_node.history import describe_content
from subspan_node.preparation import Preparation, Prepared
from subspan_node.settings import NodeSettings


class Sender:
    """Holds the steward's approvals and acts on them. It is not thread-safe.

    An approval is tied to a summary's digest, and is valid for one delivery.
    """

    def __init__(self, preparation: Preparation, settings: NodeSettings, client: Client, token: str) -> None:
        self._preparation, self._client, self._budget = preparation, client, preparation.status.budget
        self._token_hash = hashlib.sha256(token.encode()).hexdigest()
        self._review = settings.review or settings.approve is not None
        self._refused: tuple[object, str] | None = None
        self._reaffirmed: object = None
        budget = None if preparation.site.policy.epsilon is None else self._budget
        self.standing = StandingApproval(preparation.state, preparation.site, preparation.source, budget)
        self.approved = settings.approve
        self.resend: str | None = None

    def is_approved(self, digest: str) -> bool:
        return self.approved is not None and digest.startswith(self.approved)

    def preview(self, identity: Identity, study: str, summary: Prepared) -> None:
        """Report what sending would change and whether the summary would fit, without sending it."""
        pending = self._pending(identity, summary)
        obstacles = decide(pending, Consent()).obstacles + (
            [pending.overspending] if pending.overspending else []
        )
        obstacles += _rows_that_left(identity.delivery, summary)
        self._preparation.update(
            changes=pending.changes, obstacles=obstacles, standing=self.standing.holds(identity)
        )
        self._judge_fit(study, summary)

    def act(self, identity: Identity, study: str, summary: Prepared) -> None:
        held, digest = identity.delivery, summary.disclosure.digest
        if held is not None and held.digest == digest:
            self._note_delivery(identity, self._reaffirm(identity, study, summary, held))
            return
        pending = self._pending(identity, summary)
        if held is not None:
            self._preparation.state.mark_delivered(identity, self._token_hash, held.digest)
        elif pending.has_delivered:
            reason = "It was withdrawn elsewhere, or the coordinator lost it. The node noticed at this time."
            self._preparation.state.note_withdrawal(identity, reason, is_noticed=True)
            if not self.is_approved(digest) and self.resend != digest:
                self.standing.set(identity, False)
        stands = self.standing.holds(identity)
        consent = Consent(self.is_approved(digest), self.resend == digest, stands, self._review)
        phase, obstacles = decide(pending, consent)
        if not consent.approved and (refusal := self._refusal(identity, digest)):
            phase, obstacles = decide(pending, Consent(review=True)).phase, [*obstacles, refusal]
        if phase == "changed" and self.standing.has_lapsed(identity):
            obstacles.append(
                "The standing approval was given for other options or other data. Give it again."
            )
        if phase == "changed":
            obstacles += _rows_that_left(held, summary)
        # The changes are shown before the summary is sent.
        self._preparation.update(changes=pending.changes, obstacles=obstacles, standing=stands)
        if phase == "sending":
            reason = reason_for_sending(pending, consent)
            self._note_delivery(identity, self._send(identity, study, summary, reason))
        else:
            self._judge_fit(study, summary)
            self._preparation.update(phase=phase, delivery=held, problem=None)

    def withdraw(self, identity: Identity, study: str) -> None:
        """End every approval, and then withdraw. The approvals stay ended if the coordinator is away."""
        self.approved = self.resend = None
        self.standing.set(identity, False)
        self._preparation.update(standing=False)
        # This is recorded first, so that a node that crashes here will not resend the summary by itself.
        self._preparation.state.mark_delivered(identity, self._token_hash)
        self._client.withdraw_summary(study, identity.name)
        self._preparation.state.note_withdrawal(identity, "The steward withdrew it on the node's page.")
        phase = "withdrawn" if self._preparation.status.disclosure else self._preparation.status.phase
        self._preparation.update(phase=phase, delivery=None, problem=None, obstacles=[])

    def _pending(self, identity: Identity, summary: Prepared) -> PendingSummary:
        state, held, new = self._preparation.state, identity.delivery, summary.kept
        earlier = state.summary_with(held.digest if held else state.last_delivered(identity))
        changes, has_left = None, False
        if earlier:
            has_left = (
                decode_summary(earlier.content).column_labels == decode_summary(new.content).column_labels
            )
            if earlier.digest != new.digest:
                changes = compare(earlier, new, is_stale=held is not None and held.status == "stale")
        elif held:
            changes = compare_outline(held, decode_summary(new.content))
        return PendingSummary(
            decode_summary(new.content),
            self._preparation.site.policy,
            replaces=held is not None,
            has_delivered=state.has_delivered(identity, self._token_hash),
            changes=changes,
            doubtful_header=summary.has_doubtful_header and not has_left,
            new_warnings=earlier is not None and has_new_warning(new.warnings, earlier.warnings),
            only_moments_differ=bool(held and earlier and _differ_only_in_moments(earlier, new)),
            overspending=state.overspending(summary.disclosure, self._budget),
            has_budget=self._budget is not None,
        )

    def _send(self, identity: Identity, study: str, summary: Prepared, reason: str) -> Delivery:
        state = self._preparation.state
        state.charge(summary.disclosure, study, self._budget)
        self._preparation.update(phase="sending", spending=state.spending())
        try:
            return self._transmit(identity, study, summary, reason)
        except RefusedError as error:
            self._refused = (summary.disclosure.digest, identity.settings), f"It was refused. {error}"
            raise

    def _transmit(self, identity: Identity, study: str, summary: Prepared, reason: str) -> Delivery:
        """Send a summary. Every summary leaves through here, so that the history is complete."""
        state, digest = self._preparation.state, summary.disclosure.digest
        state.note_sending(identity, digest, reason, describe_content(summary.disclosure))
        try:
            return self._client.send_summary(study, identity.name, summary.kept.content)
        except RefusedError:
            state.note_answer(identity, digest, "refused")
            raise

    def _refusal(self, identity: Identity, digest: str) -> str | None:
        """Return why the coordinator refused this summary, so that it is not resent at every check."""
        return self._refused[1] if self._refused and self._refused[0] == (digest, identity.settings) else None

    def _reaffirm(self, identity: Identity, study: str, summary: Prepared, held: Delivery) -> Delivery:
        """Resend a stale summary whose bytes the new settings leave unchanged. This reveals nothing new."""
        occasion = held.digest, identity.settings
        if held.status != "stale" or not held.used or self._reaffirmed == occasion:
            return held
        reason = "The study's settings changed, so the same bytes were sent again to confirm them."
        held = self._transmit(identity, study, summary, reason)
        self._reaffirmed = occasion
        return held

    def _note_delivery(self, identity: Identity, held: Delivery) -> None:
        state = self._preparation.state
        state.mark_delivered(identity, self._token_hash, held.digest)
        state.note_answer(identity, held.digest or "", "delivered")
        self.approved = self.resend = None
        self._preparation.update(
            phase="delivered",
            delivery=held,
            problem=None,
            obstacles=[],
            fit=None,
            standing=self.standing.holds(identity),
            spending=state.spending(),
        )

    def _judge_fit(self, study: str, summary: Prepared) -> None:
        if self._preparation.status.fit is None:
            self._preparation.update(fit=self._client.fit(study, decode_summary(summary.kept.content)))


def _differ_only_in_moments(earlier: Kept, later: Kept) -> bool:
    old, new = decode_summary(earlier.content), decode_summary(later.content)
    is_one_without = (old.moments is None) != (new.moments is None)
    return is_one_without and encode(with_moments(old, None)) == encode(with_moments(new, None))


def _rows_that_left(held: Delivery | None, summary: Prepared) -> list[str]:
    """Warn if the coordinator holds rows of this site that now count as its own."""
    return [compat.ROWS_HAVE_LEFT] if summary.keeps_rows and held and "rows" in held.extents else []
