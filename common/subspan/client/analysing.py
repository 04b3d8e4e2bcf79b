"""The client's calls for a study's analyses: asking, answering, and reading the combined result."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pydantic_core import to_json

from subspan.analysis.answers import decode_answer, encode_answer
from subspan.client.base import WORK_SECONDS, BaseClient, given, study_path
from subspan.compat import Feature
from subspan.protocol.analysis_schemas import CombinedResult, StudyAnalysis
from subspan.protocol.problems import RefusedError

if TYPE_CHECKING:
    from subspan.analysis.combine import CombinedAnalysis
    from subspan.analysis.results import Analysis

_JSON = {"Content-Type": "application/json"}


class AnalysingClient(BaseClient):
    """The part of `Client` that runs an analysis across a study's sites."""

    def add_analysis(self, study: str, name: str, formula: str, family: str | None = None) -> StudyAnalysis:
        """Ask a study's sites to fit a model. This needs an admin's token.

        Args:
            study: The study's name.
            name: The analysis's name.
            formula: The model, as for `subspan.analyze`, which also explains `family`.

        Returns:
            The analysis. Adding the same one twice changes nothing.

        Raises:
            RefusedError: The formula cannot be read ("input"), or the name has another model ("exists").

        Example:
            >>> client.add_analysis("trial", "primary", "died ~ arm + age", "binomial")  # doctest: +SKIP
        """
        path, body = study_path(study, "analyses", name), to_json(given(formula=formula, family=family))
        with self._using(Feature.ANALYSES):
            return self._call(StudyAnalysis, "PUT", path, content=body, headers=_JSON)

    def remove_analysis(self, study: str, name: str) -> None:
        """Remove an analysis and all its answers. This needs an admin's token.

        Args:
            study: The study's name.
            name: The analysis's name.

        Raises:
            RefusedError: There is no such analysis ("not-found").

        Example:
            >>> client.remove_analysis("trial", "primary")  # doctest: +SKIP
        """
        with self._using(Feature.ANALYSES):
            self._transport.request("DELETE", study_path(study, "analyses", name), repeatable=False)

    def analyses(self, study: str) -> dict[str, StudyAnalysis]:
        """List a study's analyses.

        Args:
            study: The study's name.

        Returns:
            Each analysis by its name, with its `formula`, its `family`, and who has sent `answers`.

        Raises:
            RefusedError: The token is not for this study ("forbidden").

        Example:
            >>> client.analyses("trial")["primary"].unanswered  # doctest: +SKIP
            ['north']
        """
        with self._using(Feature.ANALYSES):
            found = self._call(list[StudyAnalysis], "GET", study_path(study, "analyses"))
        return {analysis.name: analysis for analysis in found}

    def send_answer(self, study: str, name: str, site: str, answer: Analysis | bytes) -> StudyAnalysis:
        """Send or replace a site's answer: its coefficients, their covariance and its counts.

        Every member of the study sees this site's own estimates, once enough sites have answered.

        Args:
            study: The study's name.
            name: The analysis's name.
            site: The name that this token was given.
            answer: What `subspan.analyze` returned for the analysis's formula and family, or the bytes of a
                file that `subspan analysis answer` wrote.

        Returns:
            The analysis, whose `answers` now include this one.

        Raises:
            InputError: It would describe too few rows or events. Nothing was sent.
            RefusedError: It answers another model ("other-model"), or the site's summary is differentially
                private ("private"). Nothing was sent.

        Example:
            >>> analysis = subspan.analyze(result, "died ~ arm + age", "binomial")  # doctest: +SKIP
            >>> client.send_answer("trial", "primary", "north", analysis)  # doctest: +SKIP
        """
        if not isinstance(answer, bytes):
            from subspan.analysis.release import make_answer

            answer = make_answer(answer)
        estimates = decode_answer(answer)
        named_analysis(self.analyses(study), name).check(estimates)
        path = study_path(study, "analyses", name, "answers", site)
        return self._call(StudyAnalysis, "PUT", path, content=encode_answer(estimates), headers=_JSON)

    def withdraw_answer(self, study: str, name: str, site: str) -> None:
        """Remove a site's answer. From then on, no combined result depends on it.

        Args:
            study: The study's name.
            name: The analysis's name.
            site: This token's own name, or for an admin any site's.

        Raises:
            RefusedError: The token is another member's ("forbidden").

        Example:
            >>> client.withdraw_answer("trial", "primary", "north")  # doctest: +SKIP
        """
        with self._using(Feature.ANALYSES):
            self._transport.request("DELETE", study_path(study, "analyses", name, "answers", site))

    def combined(self, study: str, name: str, *, level: float = 0.95) -> CombinedAnalysis:
        """Fetch the meta-analysis of the sites' answers.

        Args:
            study: The study's name.
            name: The analysis's name.
            level: The confidence level of the intervals.

        Returns:
            What `subspan.combine` returns. It prints as a table, and `plot()` draws its forest plot.

        Raises:
            RefusedError: Fewer sites than the study's minimum have answered ("too-few-sites").

        Example:
            >>> client.combined("trial", "primary").plot().savefig("forest.png")  # doctest: +SKIP
        """
        path = study_path(study, "analyses", name, "result")
        with self._using(Feature.ANALYSES):
            found = self._call(CombinedResult, "GET", path, params={"level": level}, timeout=WORK_SECONDS)
        return found.as_analysis()


def named_analysis(analyses: dict[str, StudyAnalysis], name: str) -> StudyAnalysis:
    if name not in analyses:
        known = f"It has {', '.join(map(repr, analyses))}." if analyses else "An administrator can add one."
        raise RefusedError(404, "not-found", f"The study has no analysis {name!r}. {known}")
    return analyses[name]
