# The docs site, which `make docs` builds with Zensical from the Markdown that GitHub shows.
site_name: gmstream
site_description: Real-time weighted distinct counts and similarity over Kafka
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
  - Installing: docs/install.md
  - Tutorial: docs/tutorial.md
  - Recipes:
      - A CDN's capacity: docs/recipes/working-set.md
      - Orders from Debezium: docs/recipes/debezium.md
      - Audience overlap and retention: docs/recipes/audiences.md
      - Loss in a pipeline: docs/recipes/pipeline-loss.md
      - Similarity search: docs/recipes/similarity-search.md
  - Use:
      - Files: docs/files.md
      - Command line: docs/command-line.md
      - Sketch library: docs/library.md
      - Data frames: docs/data-frames.md
      - In a Faust app: docs/faust.md
  - Read events:
      - Events: docs/events.md
      - Conditions and expressions: docs/expressions.md
      - Logs: docs/logs.md
      - Schema Registry: docs/schema-registry.md
      - Kafka Connect and Debezium: docs/connect.md
      - Time: docs/time.md
  - Ask:
      - Measures and the table: docs/measures.md
      - SQL, Grafana and Superset: docs/sql.md
      - HTTP API: docs/http-api.md
      - Dashboard: docs/dashboard.md
      - Heaviest ids: docs/top.md
      - Compact sketches: docs/compact.md
      - Results, alerts and metrics: docs/monitoring.md
      - Notifications: docs/notifications.md
  - Operate:
      - Configuration: docs/configuration.md
      - Operations: docs/operations.md
      - Changing state: docs/changing-state.md
      - Standbys: docs/standbys.md
      - Memory and disk: docs/memory.md
      - Security: docs/security.md
  - Reference:
      - Glossary: docs/glossary.md
      - Python API: docs/api.md
      - Accuracy: docs/accuracy.md
      - Benchmarks: docs/benchmarks.md
      - The paper, reproduced: docs/paper.md
      - Sketch format: docs/sketch-format.md
      - Changelog topic: docs/changelog-topic.md
  - Project:
      - Release notes: docs/release-notes.md
      - Contributing: CONTRIBUTING.md
      - Architecture: docs/architecture.md
