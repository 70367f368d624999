"""Keep each page's results until its examples, the package or the way of running them change."""

import hashlib
import pickle
from functools import cache
from pathlib import Path

from .examples import Results, run_examples

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".site_cache"


def cached_results(examples: list[tuple[str, str]], page: Path, setup: str = "") -> Results:
    """The results of the examples of `page`, a path within the manual. They are run only if need be."""
    key = hashlib.sha256(repr((setup, examples, _source_digest())).encode()).hexdigest()
    entry = CACHE / page.with_suffix(".pickle")
    # The key comes first, so that results which an older builder made are never unpickled.
    if entry.is_file() and (stored := entry.read_bytes()).startswith(key.encode()):
        return pickle.loads(stored[len(key) :])
    results = run_examples(examples, f"{page.stem}_files", setup)
    entry.parent.mkdir(parents=True, exist_ok=True)
    entry.write_bytes(key.encode() + pickle.dumps(results))
    return results


@cache
def _source_digest() -> str:
    sources = [path for folder in ("compartments", "models") for path in sorted((ROOT / folder).rglob("*"))]
    digest = hashlib.sha256()
    for path in [*sources, Path(__file__).with_name("examples.py")]:
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(path.read_bytes())
    return digest.hexdigest()
