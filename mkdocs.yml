site_name: kgdet
site_description: The closed-form knowledge gradient on exact Kriging

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

# Pages link to each other's files, so the built site opens from disk with no server.
use_directory_urls: false

validation:
  omitted_files: warn
  anchors: warn

nav:
  - Start: index.md
  - Use:
      - BoTorch: botorch.md
      - Experiments: experiments.md
      - Simulations: simulations.md
      - Variables and rules: variables.md
      - Outside programs: programs.md
      - Clusters: clusters.md
      - Seeing why: plots.md
      - Adapters: adapters.md
      - The journal: journal.md
  - Understand:
      - How the loop chooses: choosing.md
      - The mathematics: mathematics.md
      - Architecture: architecture.md
  - Figures:
      - The race: race.md
      - Speed: speed.md
      - Studies: studies.md
      - The paper's experiment: paper.md
  - Reference: reference.md

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            filters: ["!^_"]
