format: jb-book
root: chapters/intro
defaults:
  numbered: true
parts:
  - caption: The problem
    chapters:
      - file: chapters/model
  - caption: The paper's scheme
    chapters:
      - file: chapters/ou
      - file: chapters/jumps
      - file: chapters/hjb
      - file: chapters/howard
      - file: chapters/meanfield
  - caption: The right answer
    chapters:
      - file: chapters/highorder
      - file: chapters/montecarlo
      - file: chapters/theory
      - file: chapters/reproducing
  - caption: What the model says
    chapters:
      - file: chapters/drivers
      - file: chapters/tail
      - file: chapters/feedback
      - file: chapters/industry
  - caption: Beyond the paper
    chapters:
      - file: chapters/surge
      - file: chapters/market
      - file: chapters/shocks
      - file: chapters/capital
  - caption: Your own numbers
    chapters:
      - file: chapters/own_model
      - file: chapters/explorer
      - file: chapters/data
      - file: chapters/report
  - caption: Conclusion
    chapters:
      - file: chapters/findings
  - caption: Reference
    numbered: false
    chapters:
      - file: chapters/notation
      - file: chapters/api
      - file: chapters/formats
      - file: chapters/benchmarks
      - file: chapters/running
      - file: chapters/map
      - file: chapters/references
