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

hooks:
  - notebooks/to_site.py

nav:
  - Start: index.md
  - Tutorials:
      - Size a bracket: bracket.md
      - Calibrate a circuit: choke.md
      - How KGCP works: notebooks/1_how_kgcp_works.md
      - Two lines in a BoTorch loop: notebooks/2_botorch_loop.md
      - An experiment: notebooks/3_experiment.md
      - The truss: notebooks/4_truss.md
  - Tasks:
      - Simulations: simulations.md
      - Variables and rules: variables.md
      - Whole responses: responses.md
      - Several objectives: objectives.md
      - Load cases: cases.md
      - Tolerances: tolerances.md
      - Solvers that remesh: noise.md
      - Outside programs: programs.md
      - Steering a study: steering.md
      - Clusters: clusters.md
      - Results in doubt: doubts.md
      - Reviewing an answer: review.md
      - Seeing why: plots.md
      - BoTorch and Ax: botorch.md
      - Experiments: experiments.md
      - Adapters: adapters.md
  - Reference:
      - Names: reference.md
      - How files are read: files.md
      - The journal: journal.md
      - How the loop chooses: choosing.md
      - The mathematics: mathematics.md
      - Architecture: architecture.md
  - Evidence:
      - The race: race.md
      - The drop-in: drop_in.md
      - Responses and fronts: formula_figures.md
      - Cases and tolerances: robust_figures.md
      - Prices and intervals: review_figures.md
      - Noise and claims: noise_figures.md
      - Speed: speed.md
      - Studies: studies.md
      - Experiments: experiment_figures.md
      - The paper's experiment: paper.md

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
