"""Merge one side of a study: select its sites, find the entries that may be served, and average them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.axes import Axis, examples, positions
from subspan.errors import InputError
from subspan.factorization.barycenter import Barycenter, barycenter
from subspan.factorization.embedding import filled, placed
from subspan.integration.axes import summary_axes
from subspan.integration.representation import SharedSide, Verdicts, WithheldSide
from subspan.integration.selection import Consensus, sampling_allowance, select, working_width
from subspan.settings import Settings, SideName
from subspan.source.summary import Summary

WIDEST = 256
"""The most directions that a representation keeps. The models use no more, and each makes the file larger."""

LARGEST_SHARE = 0.4  # Among three or more sites, the others together always outweigh any one site.
_MEDIANS = 4  # A site's count is capped at this multiple of the median count.


def site_weights(counts: Floats) -> Floats:
    """Turn the counts into weights, capped so that no site can outvote the others with a large count."""
    weights = np.minimum(counts, _MEDIANS * np.median(counts))
    cap = (weights.sum() - weights) * LARGEST_SHARE / (1 - LARGEST_SHARE)
    return np.minimum(weights, cap) if len(weights) > 2 else weights


@dataclass(frozen=True)
class SideOfStudy:
    """The sites' bases of one side, on the study's axis.

    Attributes:
        sites: Every site's name. The arrays below have a row for each.
        bases: The bases of the sites that share this side, by position. They are zero where data is absent.
        observed: A (sites, entries) array of where each site has observations.
        labelled: The same for where it has a label, even without data. Declared labels count for all sites.
        holds_variables: Whether the entries are a table's variables, as estimated from a sample of rows.
    """

    name: SideName
    axis: Axis
    sites: tuple[str, ...]
    bases: dict[int, Floats]
    counts: Floats
    observed: Booleans
    labelled: Booleans
    holds_variables: bool

    @classmethod
    def of(
        cls,
        name: SideName,
        axis: Axis,
        sites: tuple[str, ...],
        summaries: Mapping[str, Summary],
        settings: Settings,
    ) -> Self:
        bases, counts = {}, np.zeros(len(sites))
        observed, labelled = np.zeros((2, len(sites), axis.size), bool)
        for index, site in enumerate(sites):
            if site in summaries and (basis := summaries[site].basis(name)) is not None:
                own = summary_axes(summaries[site])[name]
                bases[index], counts[index] = placed(basis, own, axis), summaries[site].count
                observed[index] = bases[index].any(axis=1)
                places = positions(own, axis)
                labelled[index, slice(None) if places is None else places[places >= 0]] = True
        if (declared := settings.labels(name)) is not None and axis.labels is not None:
            labelled[:, np.isin(axis.labels, declared)] = True
        is_table = all(summary.settings.standardize for summary in summaries.values())
        return cls(name, axis, sites, bases, counts, observed, labelled, is_table and name == "columns")

    def merge(
        self, dimension: int | None, tau: float | None, minimum: int, set_aside: Mapping[str, str]
    ) -> SharedSide | WithheldSide:
        """Select the sites that agree, and merge them."""
        if dimension is not None and dimension > self.axis.size:
            raise InputError(
                f"There are {self.axis.size} {self.name}, so dimensions cannot be {dimension}. Give fewer."
            )
        # An entry that only one site has says nothing about which sites agree.
        entries = self.observed.sum(axis=0) >= 2
        if not all(self.observed[index, entries].any() for index in self.bases):
            entries = np.asarray(self.observed.any(axis=0))
        members = np.flatnonzero(self.observed.any(axis=1))
        if not len(members):
            raise InputError(f"No summary has data on the study's {self.name}. Check their labels.")
        weights = site_weights(self.counts[members])
        allowance = (
            sampling_allowance(self.counts[members], int(entries.sum())) if self.holds_variables else None
        )
        found = select(filled(self._cut(members, entries), weights), weights, dimension, tau, allowance)
        verdicts = self._verdicts(members, found, set_aside)
        # The barycenter must be computed again if a site that is now left out helped to fill others' gaps.
        is_final = self.observed[members].all() or (
            found.selected.all() and np.array_equal(entries, self.observed.sum(axis=0) >= minimum)
        )
        by_site = np.zeros(len(self.sites))
        by_site[members] = weights
        return self.serve(
            verdicts, by_site, dimension or found.dimension, minimum, found.centre if is_final else None
        )

    def serve(
        self,
        verdicts: Verdicts,
        weights: Floats,
        dimension: int,
        least: int,
        centre: Barycenter | None = None,
    ) -> SharedSide | WithheldSide:
        """Return the barycenter of the selected sites, on the entries that at least `least` of them have.

        The other entries are cut from every basis before merging, so no trace of them is served.
        """
        kept = verdicts.selected
        support = self.observed[kept].sum(axis=0)
        entries = support >= least
        if not entries.any():
            return WithheldSide(**vars(verdicts), reason=self._why_withheld(verdicts, least))
        members = np.flatnonzero(kept & self.observed[:, entries].any(axis=1))
        if centre is None:
            bases = filled(self._cut(members, entries), weights[members])
            centre = barycenter(bases, weights[members], working_width(bases, dimension))
        width = min(max(WIDEST, dimension), len(centre.spectrum))
        vectors = np.zeros((self.axis.size, width))
        vectors[entries] = centre.vectors[:, :width]
        shown, labels = np.ones(self.axis.size, bool), self.axis.labels
        if labels is not None and least > 1:
            shown = self.labelled[kept].sum(axis=0) >= least
            labels = tuple(label for label, is_shown in zip(labels, shown, strict=True) if is_shown)
        return SharedSide(
            **vars(verdicts),
            vectors=vectors[shown],
            spectrum=centre.spectrum[:width],
            dimension=min(dimension, width),
            labels=labels,
            support=(support * entries)[shown],
            withheld_lines=int(np.count_nonzero((support > 0) & ~entries)),
            total_weight=float(weights[members].sum()),
        )

    def _cut(self, members: Integers, entries: Booleans) -> list[Floats]:
        return [
            self.bases[index] if entries.all() else self.bases[index][entries] for index in members.tolist()
        ]

    def _verdicts(self, members: Integers, found: Consensus, set_aside: Mapping[str, str]) -> Verdicts:
        selected = np.zeros(len(self.sites), bool)
        affinity, cutoff = np.full((2, len(self.sites)), np.nan)
        selected[members], affinity[members], cutoff[members] = found.selected, found.affinity, found.cutoff
        reasons = [
            f"Set aside. {set_aside[site]}" if site in set_aside else f"Does not share its {self.name}."
            for site in self.sites
        ]
        for position, index in enumerate(members.tolist()):
            reasons[index] = _reason(found, position)
        return Verdicts(selected=selected, affinity=affinity, cutoff=cutoff, reasons=tuple(reasons))

    def _why_withheld(self, verdicts: Verdicts, least: int) -> str:
        kept = int(verdicts.selected.sum())
        if kept >= least:
            return f"The {self.name} are withheld: not one of them is at {least} of the kept sites."
        sentences = [f"The {self.name} are withheld: they would rest on {kept} of the {least} sites needed."]
        compared = np.isfinite(verdicts.affinity)
        for which, words in (
            (compared & ~verdicts.selected, "Left out for agreeing too little with the others"),
            (
                np.array([index not in self.bases for index in range(len(self.sites))]),
                f"Gave no {self.name} that fit",
            ),
        ):
            if which.any():
                sentences.append(f"{words}: {examples((self.sites[k] for k in np.flatnonzero(which)), 5)}.")
        return " ".join(sentences)


def _reason(found: Consensus, index: int) -> str:
    if not found.judged:
        return "Kept: too few sites agree beyond chance to judge any of them by."
    figures = f"its affinity is {found.affinity[index]:.2f}, against a cut-off of {found.cutoff[index]:.2f}."
    return f"Kept: {figures}" if found.selected[index] else f"Left out: {figures}"
