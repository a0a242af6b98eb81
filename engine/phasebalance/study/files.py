"""Finds the bundled studies, and reads the text of a study file."""

from pathlib import Path

from phasebalance.model.limits import LARGEST_STUDY_FILE
from phasebalance.readers.files import as_text, read_bytes


def bundled_studies() -> list[Path]:
    """Inside the package once it is installed, and at the top of a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "studies"
    return sorted((folder if folder.is_dir() else package.parents[1] / "studies").glob("*.toml"))


def read_study(path: Path) -> str:
    name = f"the study file {path}"
    return as_text(read_bytes(path, name, LARGEST_STUDY_FILE), name)
