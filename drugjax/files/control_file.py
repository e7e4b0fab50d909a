"""Control files."""

from pathlib import Path

from drugjax.errors import located
from drugjax.files.model_file import ModelReference, Range
from drugjax.files.toml import reading
from drugjax.policies.optimal import ControlProblem
from drugjax.text import PathLike


class _ControlFile(ModelReference):
    horizon: float
    cost: str
    controls: dict[str, Range]
    set: dict[str, float] = {}
    intervals: int = ControlProblem.intervals


def read_control(source: PathLike) -> tuple[ControlProblem, dict[str, float]]:
    """The problem, and the values that the file sets, which also override a posterior's."""
    with reading(Path(source), _ControlFile) as document:
        model = document.load(Path(source))
        for name, value in document.set.items():
            with located(f"set.{name}"):
                model = model.set(**{name: value})
        bounds = {name: (low, high) for name, (low, high) in document.controls.items()}
        problem = ControlProblem(
            model,
            horizon=document.horizon,
            cost=document.cost,
            controls=bounds,
            intervals=document.intervals,
        )
        return problem, document.set
