site_name: vme-fenicsx
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  titles_only: true
markdown_extensions:
  - toc:
      permalink: true

# A link that leads nowhere, or a page that is left out below, fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - install.md
  - Tutorials:
      - A wave: tutorial.md
      - A crush: tutorial-crush.md
      - Your own cell: tutorial-own.md
      - Tunable gaps: tutorial-gaps.md
      - abaqus.md
  - Gallery:
      - gallery.md
      - studies.md
  - Reference:
      - commands.md
      - case.md
      - cells.md
      - struts.md
      - walls.md
      - structures.md
      - parts.md
      - materials.md
      - fit.md
      - fracture.md
      - contact.md
      - crush.md
      - printed.md
      - statics.md
      - bands.md
      - analysis.md
      - sweep.md
      - design.md
      - restart.md
      - warnings.md
      - gpu.md
      - features.md
      - python.md
      - formats.md
  - Explanation:
      - theory.md
      - methods.md
      - accuracy.md
      - reduced.md
      - adaptive.md
      - slender.md
      - paper.md
      - verification.md
      - performance.md
      - architecture.md
