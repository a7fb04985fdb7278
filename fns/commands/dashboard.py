"""`fns-dashboard`: publish the W&B workspace."""

import argparse
import importlib.util
import os
import sys

from fns.training.dashboard import build_workspace
from fns.training.tracking import is_logged_in


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="fns-dashboard", description="Publish the fns dashboard to a W&B project.")
    parser.add_argument("entity", help="your W&B user or team")
    parser.add_argument("--project", default="fns")
    parser.add_argument("--dry-run", action="store_true", help="list the panels and upload nothing")
    arguments = parser.parse_args(argv)
    if importlib.util.find_spec("wandb_workspaces") is None:
        sys.exit('error: this needs wandb-workspaces; in the checkout, pip install ".[sweeps]"')
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    workspace = build_workspace(arguments.entity, arguments.project)
    if arguments.dry_run:
        for section in workspace.sections:
            print(f"{section.name}: {', '.join(type(panel).__name__ for panel in section.panels)}")
    elif is_logged_in():
        print(workspace.save().url)
    else:
        sys.exit("error: you are not logged in to W&B; run `wandb login` first")
