"""Tell the steward what the study asks for, what the site has agreed to, and how to change that."""

from subspan.protocol.schemas import StudySettings
from subspan.source.policy import Policy
from subspan.wording import option


def explain_sharing(
    study: StudySettings, policy: Policy, is_approved: bool, failure: str | None
) -> str | None:
    """Explain a difference between the study's request and the site's policy, or return None if they agree.

    Args:
        is_approved: Whether the summary in hand has moments, because the steward agreed to that very summary.
        failure: Why no summary with moments could be offered.
    """
    agree, refuse = option("share", "moments"), option("share", "subspaces")
    if study.share == policy.share:
        return None
    if study.share == "subspaces":
        return "The study does not ask for moments, so this site sends subspaces only."
    if is_approved:
        return (
            f"This site agreed to the moments in this one summary. Unless it gives {agree}, a later summary "
            f"holds subspaces only. To take the moments back, run the node with {refuse}."
        )
    if "share" in policy.model_fields_set:
        return f"The study asks for moments, but this site gave {refuse}, so it sends subspaces only."
    opening = "The study asks for moments. This site has not agreed, so it sends subspaces only."
    if failure:
        return f"{opening} It could not share them as things are: {failure}"
    return (
        f"{opening} To see the moments, add {option('dry_run', True)} {agree}. To send them, give {agree}, "
        f"or give that summary's digest with {option('approve')}."
    )
