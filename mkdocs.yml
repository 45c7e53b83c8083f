# `make docs` builds the site. It first copies the pages to `docs_dir`, in the repository's layout, so
# that the same links work on the site and in the repository.
site_name: dgm-infer
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/fence_doctests.py]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - README.md
  - Tutorials:
      - Your own decoder: docs/tutorial-decoder.md
      - A simulator with real data: docs/tutorial-simulator.md
      - A diffusion model: docs/tutorial-diffusion.md
      - docs/results.md
      - docs/coming-from.md
      - examples/README.md
  - Models:
      - docs/models.md
      - docs/diffusion.md
      - docs/simulators.md
      - docs/sde.md
      - docs/densities.md
      - docs/black-boxes.md
      - docs/priors.md
      - docs/data.md
  - Sampling:
      - docs/samplers.md
      - docs/modes.md
      - docs/evidence.md
      - Long runs and files: docs/long-runs.md
      - docs/platforms.md
  - Commands:
      - docs/inpaint.md
      - docs/pose.md
  - Reference:
      - docs/interface.md
      - docs/reference.md
      - docs/method.md
      - docs/benchmarks.md
      - docs/papers.md
      - docs/architecture.md
  - Shipped models:
      - pretrained/mnist-vae.md
      - pretrained/mnist-gan.md
      - pretrained/mnist-dcgan.md
      - pretrained/mnist-flow.md
      - pretrained/pose.md
