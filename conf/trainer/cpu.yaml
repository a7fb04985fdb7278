accelerator: cpu
devices: 1
nodes: 1
threads: null   # per process; null divides the cores among parallel jobs and ranks
progress_bar: true
