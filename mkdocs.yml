# The docs site, which `make docs` builds with Zensical from the Markdown that GitHub shows.
site_name: gmstream
site_description: Real-time counts, sums and distinct counts over Kafka
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false  # so that pages open from disk too. Only search needs a server.

theme:
  font: false  # nothing is loaded from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}  # Sketch has __new__
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Overview: README.md
  - Tutorial: docs/tutorial.md
  - Recipes:
      - A CDN's capacity: docs/recipes/working-set.md
      - Orders from Debezium: docs/recipes/debezium.md
      - Audience overlap and retention: docs/recipes/audiences.md
      - Loss in a pipeline: docs/recipes/pipeline-loss.md
      - Similarity search: docs/recipes/similarity-search.md
  - Define a stream:
      - Streams and measures: docs/measures.md
      - Reading events: docs/events.md
      - Filters and computed fields: docs/expressions.md
      - Windows and history: docs/time.md
  - Get answers:
      - SQL and Grafana: docs/sql.md
      - Command line, HTTP and dashboard: docs/queries.md
      - Alerts and results: docs/alerts.md
  - Work without a worker:
      - Files: docs/files.md
      - Python library: docs/library.md
      - In a Faust app: docs/faust.md
  - Run it in production:
      - Operations: docs/operations.md
      - Backups and repairs: docs/backups.md
      - Security: docs/security.md
      - Release notes: docs/release-notes.md
  - Look up:
      - Configuration and limits: docs/configuration.md
      - Python API: docs/api.md
      - Sketch format: docs/sketch-format.md
      - Changelog topic: docs/changelog-topic.md
  - Judge it:
      - Accuracy: docs/accuracy.md
      - Benchmarks and sizing: docs/benchmarks.md
      - The paper, reproduced: docs/paper.md
  - Change it:
      - Contributing: CONTRIBUTING.md
      - Architecture: docs/architecture.md
