site_name: dask-scalable
site_description: Cluster a table that is too big for memory, in one scan, on Dask
site_dir: build/site
strict: true
# So that the pages also open from a folder, and load nothing from elsewhere.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # The settings are written into signatures and docstrings at import.
            force_inspection: true
            docstring_section_style: list
            docstring_options: { warnings: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_if_no_docstring: true
            filters: ["!^_"]
nav:
  - Overview: index.md
  - getting-started.md
  - when-to-use.md
  - Tutorials:
      - tutorials/customer-segments.md
      - tutorials/embeddings.md
      - tutorials/nightly-job.md
  - Guide:
      - tables.md
      - csv.md
      - useful-clusters.md
      - reading-clusters.md
      - choosing-k.md
      - embeddings.md
      - queries.md
      - jobs.md
      - deployment.md
  - Reference:
      - reference.md
      - api.md
      - glossary.md
      - formats.md
  - Background:
      - how-it-works.md
      - how-k-is-chosen.md
      - how-cubes-work.md
      - benchmarks.md
