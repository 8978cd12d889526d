site_name: ICAT
site_description: Tamper-evident fixity for BagIt and Archivematica
# The pages then open from a folder, with no server.
use_directory_urls: false

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  # It would load its script from another site.
  highlightjs: false
  navigation_depth: 2
extra_css: [manual.css]
hooks: [scripts/mkdocs_hooks.py]

# These make the pages come out as they do in a viewer of plain Markdown, anchors included.
markdown_extensions:
  - sane_lists
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.superfences
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - index.md
  - Start here:
      - Tutorial: tutorial.md
      - glossary.md
  - How-to:
      - alone.md
      - buckets.md
      - s3.md
      - tape.md
      - archivematica.md
      - peers.md
      - repair.md
      - operations.md
      - alerts.md
      - upgrading.md
  - Explanation:
      - how-it-works.md
      - security.md
      - assessors.md
      - performance.md
  - Reference:
      - commands.md
      - settings.md
      - bags.md
      - folders.md
      - packages.md
      - copies.md
      - audits.md
      - standing.md
      - unattended.md
      - web.md
      - reports.md
      - evidence.md
  - For developers:
      - python.md
      - architecture.md
      - format.md
      - protocol.md
      - contributing.md
