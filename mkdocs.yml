site_name: jaxmcmc
site_description: Batched MIMO detection and integer least squares, on JAX
use_directory_urls: false  # so that the site also opens from the disk
strict: true
hooks: [docs/hooks/pages.py, docs/hooks/notebooks.py, docs/hooks/equations.py]
watch: [README.md, jaxmcmc]
exclude_docs: /hooks/
not_in_nav: /source/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: white, accent: blue}
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            # A detector's own methods are private.
            filters: ["!^_", "!^(solve|first_pass|workspace|paths|starts|knots|variants?|plan|begin|scheme|energy)$"]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's anchors, which keep letters such as α.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Home: index.md
  - Guide:
      - conventions.md
      - detectors.md
      - kernels.md
      - mixing.md
      - tuning.md
      - simulation.md
      - links.md
      - results.md
      - constellations.md
      - sionna.md
      - gradients.md
      - lattice.md
      - files.md
  - Notebooks:
      - Running them: notebooks/README.md
      - notebooks/1_quick_start.md
      - notebooks/2_why_alpha_matters.md
      - notebooks/3_local_minima_and_mixing.md
      - notebooks/4_tuning_alpha.md
      - notebooks/5_soft_output_on_your_channels.md
      - notebooks/6_in_a_sionna_receiver.md
      - notebooks/7_training_through_the_detector.md
      - notebooks/8_learning_a_constellation.md
      - notebooks/9_gnss_ambiguities.md
      - notebooks/10_from_a_sampler_to_a_paper.md
  - Background:
      - paper.md
      - algorithms.md
      - benchmarks.md
  - API reference:
      - Overview: api.md
      - reference/jaxmcmc.md
      - reference/jaxmcmc.channels.md
      - reference/jaxmcmc.kernels.md
      - reference/jaxmcmc.sionna.md
      - reference/jaxmcmc.lattice.md
      - reference/jaxmcmc.chain.md
      - reference/jaxmcmc.theory.md
      - reference/jaxmcmc.mixing.md
      - reference/jaxmcmc.tuning.md
  - Development:
      - changelog.md
      - contributing.md
      - architecture.md
