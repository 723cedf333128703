site_name: sccsformula
site_description: Self-controlled and recurrent-event studies from one formula
site_dir: build/site
# The pages then also open from a folder, as they must where there is no network.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  font: false
  features: [content.code.copy, navigation.footer]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            filters: public
            inherited_members: true
            heading_level: 2
            show_root_heading: true
            show_bases: false
            show_source: false
            show_signature_annotations: true
            separate_signature: true

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - To start:
      - tutorial.md
      - registry-study.md
      - drug-study.md
      - designs.md
      - from-r.md
  - Case series:
      - tables.md
      - exposures.md
      - warnings.md
      - checks.md
      - assumptions.md
      - remedies.md
      - smoothing.md
      - recipes.md
  - Other designs:
      - crossover.md
      - series.md
      - stratified.md
      - cohorts.md
      - recurrent-events.md
      - additive.md
  - Running a study:
      - planning.md
      - simulation.md
      - paper.md
      - studies.md
      - protocol.md
      - editors.md
      - databases.md
      - network.md
      - min-count.md
      - cluster.md
      - embedding.md
  - To look up:
      - language.md
      - conventions.md
      - results.md
      - command-line.md
      - input.md
      - limits.md
      - messages.md
      - api.md
  - What was measured:
      - validation/README.md
      - validation/warnings.md
      - validation/verdicts.md
      - validation/unseen.md
      - validation/intervals.md
      - validation/assumptions.md
      - validation/remedies.md
      - validation/washout.md
      - validation/crossover.md
      - validation/series.md
      - validation/strata.md
      - validation/case-base.md
      - validation/additive.md
      - validation/network.md
      - validation/planning.md
      - performance.md
  - For contributors:
      - contributing.md
      - methods.md
