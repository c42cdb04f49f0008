# `make docs` builds this into build/site. The pages are the plain files of docs/.
site_name: torchfjm
site_description: Joint models of sparse biomarkers and a time to event, in PyTorch
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: /tools/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks:
  - docs/tools/links.py
  - docs/tools/reference.py
watch: [README.md, CHANGELOG.md]

theme:
  name: material
  font: false  # the theme's own fonts are remote
  icon:
    logo: material/chart-bell-curve-cumulative
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra:
  generator: false
extra_css: [site.css]

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search:
      separator: '[\s\-.,:;=()\[\]"/]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_style: google
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # the options are taken as **options
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false

# docs/tools/reference.py adds its own pages after reference.md.
nav:
  - Home: index.md
  - Start:
      - A trial: trial.md
      - A prediction model: prediction.md
      - Bring your own data: own-data.md
      - Choosing a model: choosing.md
      - Coming from R: from-r.md
  - Data:
      - Input: input.md
      - Other layouts: layouts.md
      - Doubtful data: gate.md
  - Models:
      - The model: model.md
      - Formulas: formulas.md
      - Families: families.md
      - The hazard: hazard.md
      - Events: events.md
      - Ageing cohorts: ageing.md
      - Many markers: many-markers.md
  - Results:
      - Checks: checks.md
      - Interpreting a fit: interpreting.md
      - Answers: answers.md
      - Forecasts: forecasts.md
      - Plots and the report: plots.md
      - A page for the clinician: serving.md
  - Computing:
      - Running: running.md
      - Sweeps and TensorBoard: sweeps.md
      - Clusters: clusters.md
      - Embedding: embedding.md
      - Parts of your own: extending.md
  - Evidence:
      - Method: method.md
      - Studies: studies.md
      - Performance: performance.md
  - Project:
      - Changelog: changelog.md
      - Maintaining: maintaining.md
  - Reference:
      - Overview: reference.md
