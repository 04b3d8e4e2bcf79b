"""A standing approval: the steward's word that later summaries of the same kind may leave unasked."""

import hashlib
import json

from subspan.errors import InputError
from subspan.protocol.schemas import Identity
from subspan.wording import option
from subspan_node.preparation import Preparation


class Standing:
    """It is kept in the state, for one site in one study, with the terms under which it was given."""

    def __init__(self, work: Preparation, budget: float | None) -> None:
        self._state = work.state
        self._lacks_budget = work.site.policy.epsilon is not None and budget is None
        policy, source = work.site.policy, work.source
        terms = [
            policy.model_dump(exclude_defaults=True),
            source.options.model_dump(mode="json", exclude_defaults=True),
            [work.site.rank, budget, source.join, source.key.hex()],
        ]
        self._terms = hashlib.sha256(json.dumps(terms, sort_keys=True).encode()).hexdigest()

    def holds(self, identity: Identity) -> bool:
        return self._state.standing(identity) == self._terms

    def has_lapsed(self, identity: Identity) -> bool:
        """Whether one was given for another policy, budget or data than today's."""
        return self._state.standing(identity) not in (None, self._terms)

    def check(self) -> None:
        """Raise `InputError` if none can be given."""
        if self._lacks_budget:
            raise InputError(
                "Each new summary spends privacy, so a standing approval needs a limit. "
                f"Start the node with {option('budget')}."
            )

    def set(self, identity: Identity, is_given: bool) -> None:
        if is_given:
            self.check()
        self._state.set_standing(identity, self._terms if is_given else None)
