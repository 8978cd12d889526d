"""Lets the manual link to files that lie outside docs/. The site gets them under repository/."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

_LINK_OUT = re.compile(r"\]\(\.\./([^)#]+)")


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add each such file to the site. A link to one that does not exist stays broken."""
    texts = [page.content_string for page in files.documentation_pages()]
    for name in sorted({name for text in texts for name in _LINK_OUT.findall(text)}):
        if (source := Path(config.docs_dir).parent / name).is_file():
            file = File.generated(config, f"repository/{name}", abs_src_path=str(source))
            file.inclusion = InclusionLevel.NOT_IN_NAV
            files.append(file)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point the links out of docs/, and the changelog's links into it, at the site's files."""
    if page.file.src_uri.startswith("repository/"):
        return markdown.replace("](docs/", "](../")
    return _LINK_OUT.sub(r"](repository/\1", markdown)
