site_name: pynpiv
site_description: Nonparametric instrumental variables in Python
theme: readthedocs
extra_css: [site.css]
hooks: [scripts/site_hooks.py]
nav:
  - Start here: index.md
  - A study from start to end: vignettes/schooling.md
  - How to choose:
      - choosing.md
      - bands.md
  - Using it:
      - data.md
      - first-stage.md
      - errors.md
      - bounds.md
      - control-function.md
      - treatments.md
      - results.md
      - citing.md
      - recipes.md
      - upgrading.md
  - More studies:
      - vignettes/diminishing.md
      - vignettes/published.md
      - vignettes/near_college.md
      - vignettes/school_spending.md
      - vignettes/cigarettes.md
      - vignettes/family_size.md
      - vignettes/participation.md
      - vignettes/mendelian.md
      - vignettes/shape_invariance.md
      - Engel curves: vignettes/README.md
      - data/README.md
  - Methods:
      - sieve.md
      - average-derivatives.md
      - smoothing-spline.md
      - vmm.md
  - Reference:
      - glossary.md
      - reference.md
      - constants.md
      - evidence.md
      - architecture.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - md_in_html
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            members_order: source
            force_inspection: true
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
