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
      - Size a bracket: tutorials/bracket.md
      - Calibrate a circuit: tutorials/choke.md
      - Design an amplifier: tutorials/amplifier.md
      - How KGCP works: tutorials/1_how_kgcp_works.md
      - Two lines in a BoTorch loop: tutorials/2_botorch_loop.md
      - An experiment: tutorials/3_experiment.md
      - The truss: tutorials/4_truss.md
  - Tasks:
      - BoTorch and Ax: tasks/botorch.md
      - Experiments: tasks/experiments.md
      - A Python function: tasks/simulations.md
      - Variables and rules: tasks/variables.md
      - Whole responses: tasks/responses.md
      - Several objectives: tasks/objectives.md
      - Load cases: tasks/cases.md
      - Tolerances: tasks/tolerances.md
      - Solvers that remesh: tasks/noise.md
      - Outside programs: tasks/programs.md
      - Steering a study: tasks/steering.md
      - When the simulator changes: tasks/doubts.md
      - Clusters: tasks/clusters.md
      - Coming from Dakota: tasks/dakota.md
      - Reviewing an answer: tasks/review.md
      - Seeing why: tasks/plots.md
      - scikit-learn and Optuna: tasks/adapters.md
  - Reference:
      - Names: reference/names.md
      - A run: reference/runs.md
      - A result: reference/results.md
      - Formulas and rules: reference/formulas.md
      - The study file: reference/study.md
      - How files are read: reference/files.md
      - Slurm jobs: reference/slurm.md
      - The journal: reference/journal.md
      - BoTorch, Ax and Optuna: reference/integrations.md
      - An experiment: reference/experiments.md
      - How the loop chooses: reference/choosing.md
      - The mathematics: reference/mathematics.md
      - Architecture: reference/architecture.md
  - Evidence:
      - The race: evidence/race.md
      - The drop-in: evidence/drop_in.md
      - Responses and fronts: evidence/responses.md
      - Cases and tolerances: evidence/cases.md
      - Conditional variables: evidence/conditions.md
      - Prices and intervals: evidence/review.md
      - Noise and claims: evidence/noise.md
      - Speed: evidence/speed.md
      - Studies: evidence/studies.md
      - Experiments: evidence/experiments.md
      - The paper's experiment: evidence/paper.md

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
