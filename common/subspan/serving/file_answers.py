"""A completion as a file to download. It is made in memory, since a completion stores nothing."""

import json
from pathlib import PurePosixPath
from typing import Literal
from urllib.parse import quote

from subspan.estimation.completion import Completion
from subspan.estimation.report import Report
from subspan.io.writing import write_bytes, write_draws
from subspan.protocol.completion_schemas import DEFAULT_LEVEL, Answer, CompletionOptions
from subspan.protocol.schemas import REPORT_HEADER, REPRESENTATION_HEADER

Part = Literal["filled", "intervals", "draws"]

# A default nginx has 4 kB for all of an answer's headers, of which the others take up to 1.5.
_LONGEST_REPORT = 2400
_LONGEST_SENTENCE = 500
_LONGEST_STEM = 200  # bytes, before they are percent-encoded


def file_answer(result: Completion, name: str, part: Part, options: CompletionOptions) -> Answer:
    """One part of a result, in the format of the uploaded file that had this `name`."""
    stem = PurePosixPath(name.replace("\\", "/")).name.partition(".")[0]
    stem = "".join(filter(str.isprintable, stem)).encode()[:_LONGEST_STEM].decode(errors="ignore") or "target"
    if part == "draws":
        file = write_draws(result.draw_results(count := options.draws or 1, options.seed), count, stem=stem)
    else:
        file = write_bytes(result, intervals=part == "intervals", level=options.level or DEFAULT_LEVEL)
    filename = f"{stem}.{'completed' if part == 'filled' else part}{file.extension}"
    headers = {
        REPRESENTATION_HEADER: result.report.representation or "",
        "Content-Disposition": f"attachment; filename*=UTF-8''{quote(filename, safe='')}",
        REPORT_HEADER: _brief(result.report),
    }
    return Answer(file.content, file.media_type, headers, result.report, filename)


def _brief(report: Report) -> str:
    """As much of the report as fits in a header. It says so if warnings are left out."""
    brief = report.model_dump(include={"helped", "error", "error_alone"})
    brief["verdict"] = report.verdict[:_LONGEST_SENTENCE]
    while len(json.dumps(brief)) > _LONGEST_REPORT / 2:
        brief["verdict"] = brief["verdict"][:-20]
    for shown in range(min(len(report.warnings), 20), -1, -1):
        left = len(report.warnings) - shown
        more = [f'{left} more did not fit here. Send the field "answer" set to "json" for them.'] * bool(left)
        brief["warnings"] = report.warnings[:shown] + more
        if len(text := json.dumps(brief).replace("\x7f", "\\u007f")) <= _LONGEST_REPORT:
            break
    return text
