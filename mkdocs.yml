site_name: offline-ggq
site_description: Learn long-run treatment rules from logged visits.
# Pages then also open from a folder, with no server.
use_directory_urls: false

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - tutorial.md
  - tutorial-rl.md
  - Your data:
      - tables.md
      - events.md
      - files.md
      - recipes.md
      - fitting.md
      - automatic-features.md
      - uncertainty.md
      - report.md
      - evaluation.md
      - strategies.md
      - simulator.md
      - assumptions.md
      - method.md
  - Simulation:
      - environment.md
      - choice.md
      - chronic.md
      - simulation.md
      - exchange.md
  - Reference:
      - reference.md
      - command-line.md
      - model-files.md
      - scale.md
      - contributing.md
  - Results:
      - results.md
      - benchmark.md
      - baselines.md
      - paper.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false}
