csv: true
wandb: true
mode: auto      # auto, online or offline; auto is online only if you are logged in
project: fns
entity: null
timeout: 20     # seconds to wait for the service before going on without it
