defaults:
  - csv
  - _self_
csv: false
