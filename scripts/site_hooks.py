"""Brings the vignettes into the manual's site. They live beside their scripts."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    for pattern in ("vignettes/*.md", "vignettes/*.py", "vignettes/figures/*", "data/README.md"):
        for path in sorted(ROOT.glob(pattern)):
            name = path.relative_to(ROOT).as_posix()
            files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown, page, **_):
    is_outside = "/" in page.file.src_uri
    return markdown.replace(*("](../docs/", "](../") if is_outside else ("](../", "]("))
