"""Problem files."""

import json
import tomllib
from pathlib import Path
from typing import Any


def read_problem(path: str) -> dict[str, Any]:
    text = Path(path).read_text(encoding="utf-8")
    return json.loads(text) if path.endswith(".json") else tomllib.loads(text)
