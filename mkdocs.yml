# scripts/make-site builds this into site/. Neither building nor reading it needs a network.
site_name: mppflow
strict: true
use_directory_urls: false # so that site/index.html can be opened as a file

theme:
  name: readthedocs
  highlightjs: false # it would come from a CDN: Pygments colours the code instead
  navigation_depth: 2

extra_css: [site.css]

markdown_extensions:
  - codehilite: { guess_lang: false, noclasses: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - tutorial.md
  - Guides:
      - detecting.md
      - imagery.md
      - areas.md
      - reports.md
      - evaluating.md
      - labels.md
      - ingesting.md
      - catalog.md
      - viewing.md
      - training.md
      - relearning.md
      - tracking.md
      - python.md
      - terms.md
  - Models:
      - models.md
      - plantation.md
      - harbour.md
      - buildings.md
  - Operations:
      - clusters.md
      - gpu.md
      - scheduling.md
      - deploying.md
      - upgrading.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - table.md
      - glossary.md
      - benchmarks.md
  - Internals:
      - method.md
      - departures.md
      - architecture.md
