"""The W&B workspace, defined in code."""

from typing import Any

from fns.evaluation.scores import KINDS, OVERALL

TRAINING_METRICS = ("train/loss", "train/K", "train/grad_norm", "train/learning_rate")
VALIDATION_METRIC = "val/iterations"
IMAGES = ("test/convergence", "test/spectrum", "test/scaling")
TABLE = "test/table"
STEP = "trainer/global_step"


def build_workspace(entity: str, project: str) -> Any:
    import wandb_workspaces.reports.v2 as panels
    import wandb_workspaces.workspaces as workspaces

    sections: dict[str, list[Any]] = {
        "Validation": [
            panels.LinePlot(title=VALIDATION_METRIC, x=STEP, y=[VALIDATION_METRIC], log_y=True),
            panels.BarPlot(title="latest validation iterations by run", metrics=[VALIDATION_METRIC]),
        ],
        "Comparison": [
            *(panels.BarPlot(title=f"{name} by run", metrics=[name]) for name in OVERALL),
            panels.ScatterPlot(
                title="time against iterations", x="test/iterations", y="test/seconds", log_x=True, log_y=True
            ),
            *(panels.LinePlot(title=f"{kind} of each case", metric_regex=f"test/.+/{kind}") for kind in KINDS),
        ],
        "Training": [panels.LinePlot(title=name, x=STEP, y=[name]) for name in TRAINING_METRICS],
        "Test": [
            panels.WeavePanelSummaryTable(table_name=TABLE),
            *(panels.MediaBrowser(media_keys=[key]) for key in IMAGES),
        ],
    }
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="Fourier Neural Solver",
        sections=[workspaces.Section(name=name, panels=content, is_open=True) for name, content in sections.items()],
    )
